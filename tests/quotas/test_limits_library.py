"""The storage for `limits`, by itself and under Flask-Limiter and slowapi."""

import asyncio
import time
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import flask
import flask_limiter
import httpx
import pytest
import slowapi
import trustme
from limits import aio, parse, strategies
from limits.errors import ConfigurationError
from limits.storage import storage_from_string
from starlette.applications import Starlette
from starlette.responses import PlainTextResponse
from starlette.routing import Route

import tallywire.limits
from tests.support.processes import eventually, free_address
from tests.support.quotas import PATIENT, at_once, read_quota, stay_within_one


@pytest.fixture
def uri(coordinator):
    stay_within_one(3_600)
    return f"tallywire://{coordinator.address}?timeout={PATIENT}"


@pytest.fixture
def closing():
    storages = []
    yield storages.append
    for storage in storages:
        storage.close()


@pytest.fixture
def limiter(closing):
    def open_limiter(uri, **options):
        closing(storage := storage_from_string(uri, **options))
        kind = aio.strategies if uri.startswith("async+") else strategies
        return kind.FixedWindowRateLimiter(storage)

    return open_limiter


def test_flask_limiter_shares_a_limit_between_applications(uri, closing, name):
    def application():
        app = flask.Flask(name)
        limiter = flask_limiter.Limiter(
            lambda: flask.request.args["user"], app=app, storage_uri=uri, headers_enabled=True
        )
        closing(limiter.storage)
        limiter.reset()  # It only warns.

        @app.get("/")
        @limiter.limit("60/hour;1000/month")
        def index():
            return "hello"

        @app.get("/login")
        @limiter.limit("3/hour", deduct_when=lambda response: response.status_code == 401)
        def login():
            return "", int(flask.request.args["status"])

        return lambda path="/?user=ann": app.test_client().get(path)

    gets = [application() for _ in range(3)]
    left = [get("/?user=bob").headers["X-RateLimit-Remaining"] for get in gets]
    assert left == ["59", "58", "57"]
    answers = at_once(gets * 60)
    assert sorted(answer.status_code for answer in answers) == [200] * 60 + [429] * 120
    wait = pytest.approx(3_600 - time.time() % 3_600, abs=30)
    assert int(gets[0]().headers["Retry-After"]) == wait

    tries = zip([0, 0, 0, 0, 0, 1, 2], [200, 200, 401, 401, 401, 200, 200], strict=True)
    logins = [gets[at](f"/login?user=ann&status={status}").status_code for at, status in tries]
    assert logins == [200, 200, 401, 401, 401, 429, 429]


def test_slowapi_shares_a_limit_between_applications(uri, closing):
    def application():
        limiter = slowapi.Limiter(lambda request: "ann", storage_uri=uri, headers_enabled=True)
        closing(limiter.limiter.storage)

        @limiter.limit("5/hour")
        async def index(request):
            return PlainTextResponse("hello")

        handlers = {slowapi.errors.RateLimitExceeded: slowapi._rate_limit_exceeded_handler}
        app = Starlette(routes=[Route("/", index)], exception_handlers=handlers)
        app.state.limiter = limiter
        return httpx.AsyncClient(transport=httpx.ASGITransport(app), base_url="http://test")

    async def visit():
        async with application() as a, application() as b:
            return [await client.get("/") for client in [a, b] * 4]

    answers = asyncio.run(visit())
    assert [answer.status_code for answer in answers] == [200] * 5 + [429] * 3
    left = [answer.headers["X-RateLimit-Remaining"] for answer in answers]
    assert (left[:2], left[5:]) == (["4", "3"], ["0"] * 3)


def test_neither_a_refused_hit_nor_an_allowance_nor_a_test_counts_as_used(uri, limiter, name):
    a, b, c, item = limiter(uri), limiter(uri), limiter(uri), parse("1000/hour")
    assert a.hit(item, name, cost=8) and not a.hit(item, name, cost=1_001)
    assert a.get_window_stats(item, name).remaining == 992
    assert b.get_window_stats(item, name).remaining == 992
    assert b.hit(item, name, cost=991) and not b.hit(item, name, cost=2)
    assert c.test(item, name) and c.test(item, name) and not c.test(item, name, cost=2)
    eventually(lambda: a.hit(item, name))
    eventually(lambda: not b.test(item, name) and not c.test(item, name))


def test_the_async_storage_shares_its_limits_with_the_other(uri, limiter, name):
    waiting, item = limiter(f"async+{uri}"), parse("50/hour")

    async def flood():
        assert await waiting.storage.check() and await waiting.test(item, name)
        assert (await waiting.get_window_stats(item, name)).remaining == 30
        hits = await asyncio.gather(*(waiting.hit(item, name) for _ in range(100)))
        return sum(hits), await waiting.get_window_stats(item, name)

    assert limiter(uri).hit(item, name, cost=20)
    assert asyncio.run(flood()) == (30, ((time.time() // 3_600 + 1) * 3_600, 0))


def test_no_identifier_can_change_the_limit_or_share_another_ones(uri, limiter, name):
    one, item = limiter(uri), parse("1/hour")
    texts = ["", "/", "999/1/hour", "a/999/1/second/", "\n\t\0", "\udcff", "x" * 5_000, "x" * 5_001]
    for right in (True, False):
        assert [one.hit(item, name, text) for text in texts] == [right] * len(texts)
    assert one.hit(parse("1/60 minutes"), name, "")


def test_windows_follow_the_calendar(uri, limiter, coordinator, name):
    zone = ZoneInfo("Asia/Tokyo")
    one = limiter(uri, timezone=zone.key)
    today = datetime.now(zone).replace(hour=0, minute=0, second=0, microsecond=0)
    year = 360 * 86_400
    right = {
        "1/day": ("1d", (today + timedelta(1)).timestamp()),
        "1/7 days": ("1w", (today + timedelta(7 - today.weekday())).timestamp()),
        "1/month": ("1mo", (today.replace(day=1) + timedelta(31)).replace(day=1).timestamp()),
        "1/year": ("8640h", (time.time() // year + 1) * year),
    }
    for text, (window, end) in right.items():
        item = parse(text)
        assert one.hit(item, name) and one.get_window_stats(item, name) == (end, 0)
        reading = read_quota(coordinator, "limits", key=item.key_for(name))
        assert (reading.window, reading.window_end.timestamp()) == (window, end)
    with pytest.raises(ConfigurationError, match="a year at most"):
        one.hit(parse("1/2 years"), name)


def test_workers_that_are_forked_after_a_hit_share_the_limit(uri, host):
    output = host.run(f"""
        import limits, tallywire.limits
        storage = limits.storage.storage_from_string({uri!r})
        limiter, item = limits.strategies.FixedWindowRateLimiter(storage), limits.parse("500/hour")

        def hit(times=300):
            os.write(1, b"%d " % sum(limiter.hit(item, NAME) for _ in range(times)))

        hit(10)
        join(*[fork(hit) for _ in range(3)])
    """)
    assert sum(map(int, output.split())) == 500


def test_credentials_come_from_the_uri_the_options_or_the_environment(
    processes, limiter, tmp_path, monkeypatch
):
    authority, ca, pem = trustme.CA(), tmp_path / "ca.pem", tmp_path / "own.pem"
    authority.cert_pem.write_to_path(ca)
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(pem)
    flags = ("--state-dir", tmp_path / "state", "--tls-cert", pem, "--tls-key", pem)
    address = processes.coordinator(*flags, env={"TALLYWIRE_TOKEN": "a/b@c"}).address

    def works(uri, **options):
        one = limiter(uri, timeout=PATIENT, **options)
        return one.hit(parse("9/hour")), one.storage.check()

    assert works(f"tallywire://:a%2Fb%40c@{address}/?tls_ca={ca}") == (True, True)
    assert works(f"tallywire://{address}", token="a/b@c", tls_ca=ca) == (True, True)
    assert works(f"tallywire://{address}", token="wrong", tls_ca=ca) == (False, False)
    for variable, value in {"COORDINATOR": address, "TOKEN": "a/b@c", "TLS_CA": ca}.items():
        monkeypatch.setenv(f"TALLYWIRE_{variable}", str(value))
    assert works("tallywire://") == (True, True)


def test_on_outage_decides_without_a_coordinator(limiter):
    uri, item = f"tallywire://{free_address()}", parse("5/hour")
    closed, opened = limiter(uri), limiter(f"{uri}?on_outage=allow")
    assert not (closed.test(item) or closed.hit(item) or closed.storage.check())
    assert all(opened.hit(item) for _ in range(9))


def test_what_it_cannot_do_is_refused_by_name(limiter):
    uri = f"tallywire://{free_address()}"
    faults = {
        f"{uri}?timout=1": "no storage option 'timout'",
        f"{uri}?timeout=soon": "no number",
        f"{uri}?on_outage=open": "choose deny, local or allow",
        f"{uri}?timezone=Mars": "no time zone",
        "tallywire://:secret@nowhere": "'nowhere' is no address",
        "tallywire://:secret?secret@127.0.0.1:1": "percent-encode",
    }
    for bad, phrase in faults.items():
        with pytest.raises(ConfigurationError, match=phrase) as caught:
            storage_from_string(bad)
        assert "secret" not in str(caught.value)
    storage = limiter(uri).storage
    for strategy in ("moving-window", "sliding-window-counter"):
        with pytest.raises(NotImplementedError, match=r"tallywire\.limits\.FixedWindowStorage"):
            strategies.STRATEGIES[strategy](storage)
    with pytest.raises(NotImplementedError, match="cannot be cleared"):
        storage.clear("LIMITER/a/1/1/hour")
    with pytest.raises(ConfigurationError, match="names no limit"):
        storage.incr("a key of my own", 60)
    assert tallywire.limits.__all__ == []
