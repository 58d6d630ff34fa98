"""A site's HTTP route, asked directly and by nginx."""

import re
import time
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest

from tests.support.nginx import NGINX, start_nginx
from tests.support.processes import ROOT, Processes, eventually, free_address
from tests.support.quotas import PATIENT, read_quota, stay_within_one

HTTP = ("--http", "127.0.0.1:0")


@pytest.fixture(scope="module")
def http():
    with httpx.Client(timeout=PATIENT, trust_env=False) as client:
        yield client


@pytest.fixture(scope="module")
def site(coordinator, tmp_path_factory):
    processes = Processes(tmp_path_factory.mktemp("route"))
    site = processes.site(coordinator, *HTTP)
    eventually(lambda: site.metric("tallywire_site_connected"))
    yield site
    processes.close()


@pytest.fixture
def take(site, http, name):
    url = f"{site.http}/v1/quotas/{name}/take"
    return lambda query, method="GET", **options: http.request(method, f"{url}?{query}", **options)


def test_it_answers_with_the_decision_and_shares_the_quota_with_python(take, site, sites, name):
    stay_within_one(86_400)
    quota = sites(1)[0].quota(name, 1_000, "1d", timeout=PATIENT).labels(tenant="a b", plan=2)
    assert quota.take(100)
    query = "limit=1k&window=1d&label=tenant=a+b&label=plan=2"
    allowed, local, refused, hopeless = (
        take(f"{query}&{more}", method)
        for more, method in [
            ("amount=300", "POST"),
            ("", "GET"),
            ("amount=600", "GET"),
            ("amount=1001&refuse_status=403", "GET"),
        ]
    )
    statuses = [answer.status_code for answer in (allowed, local, refused, hopeless)]
    assert statuses == [200, 200, 429, 403]
    left = pytest.approx(86_400 - time.time() % 86_400, abs=30)
    fields = {"limit": 1_000, "reset_after": left, "guaranteed": True}
    assert allowed.json() == fields | {"allowed": True, "remaining": 600, "retry_after": 0}
    assert refused.json() == fields | {"allowed": False, "remaining": 599, "retry_after": left}
    names = ("X-RateLimit-Limit", "X-RateLimit-Remaining", "X-RateLimit-Reset", "Retry-After")
    assert [int(refused.headers[name]) for name in names] == [1_000, 599, left, left]
    assert "Retry-After" not in allowed.headers and "Retry-After" not in hopeless.headers

    counts = {
        (sample.labels["result"], sample.labels["path"]): sample.value
        for sample in site.samples()
        if sample.labels.get("quota") == name and sample.value
    }
    assert counts == {(r, path): 1 for r in ("allowed", "refused") for path in ("local", "asked")}
    assert "nothing to count" not in site.log


def test_a_retry_after_the_stated_time_passes_when_little_of_the_window_is_left(take):
    def refusal_near_the_end():
        time.sleep((0.8 - time.time()) % 1)
        answer = [take("limit=1&window=1s") for _ in range(2)][-1]
        return answer.status_code == 429 and answer.json()["retry_after"] <= 0.2 and answer

    assert eventually(refusal_near_the_end).headers["Retry-After"] == "1"
    time.sleep(1)
    assert take("limit=1&window=1s").status_code == 200


def test_each_value_of_a_label_or_a_header_has_its_own_quota(take):
    def statuses():
        values = [b"acme", b"\xff", b"\xfe", b"x" * 4_000, b"a&limit=9"]
        headers = [{}, *({"X-Key": value} for value in values)]
        answers = [take("limit=1&header_label=key=x-key", headers=each) for each in headers]
        answers += [take(f"limit=1&label=key={value}") for value in ("%FD", "%FC", "%0A%09")]
        return {answer.status_code for answer in answers}

    assert (statuses(), statuses()) == ({200}, {429})


def test_a_bad_request_names_its_fault_and_takes_nothing(take):
    faults = {
        "": "limit is missing",
        "limit=many": "limit: 'many' is no whole number",
        "limit=1e30": "limit is out of range",
        "limit=1&limit=9": "limit is given twice",
        "limit=1&windw=1m": "no parameter 'windw'",
        "limit=1&window=": "is no window",
        "limit=1&window=1d&timezone=%FF": "no time zone",
        "limit=1&amount=-1": "amount is out of range",
        "limit=1&on_outage=open": "choose deny, local or allow",
        "limit=1&refuse_status=200": "refuse_status is out of range",
        "limit=1&label=tenant": "write KEY=VALUE",
        "limit=1&label=job=a": "is reserved",
        "limit=1&label=a=1&header_label=a=X": "both label and header_label",
        "limit=1&header_label=a=Authorization": "carries the token",
        "limit=1&header_label=a=X-Twice": "several values",
    }
    for query, phrase in faults.items():
        answer = take(query, headers=[("X-Twice", "a"), ("X-Twice", "b")])
        assert answer.status_code == 400 and phrase in answer.json()["error"], query
    assert "a body is not read" in take("limit=1", "POST", json={"amount": 5}).text
    assert take("limit=1", "HEAD").status_code == 405
    assert take("limit=1").status_code == 200


def test_it_needs_the_write_token_and_follows_on_outage(processes, http):
    tokens = {"TALLYWIRE_TOKEN": "writer", "TALLYWIRE_READ_TOKEN": "reader"}
    url = processes.site(free_address(), *HTTP, env=tokens).http + "/v1/quotas/a/b/take?limit=5"

    def take(token, more=""):
        return http.get(url + more, headers={"Authorization": f"Bearer {token}"})

    tried = [take(token, "&on_outage=allow") for token in ("wrong", "reader", "writer")]
    assert [answer.status_code for answer in tried] == [401, 403, 200]
    refused = take("writer")
    assert (refused.status_code, refused.headers["Retry-After"]) == (429, "1")
    assert not refused.json()["guaranteed"]


@pytest.mark.skipif(not NGINX, reason="nginx is not installed")
def test_nginx_set_up_as_in_the_docs_lets_exactly_the_limit_through(processes, http, tmp_path):
    stay_within_one(86_400)
    token = {"TALLYWIRE_TOKEN": "YOUR-TOKEN"}
    coordinator = processes.coordinator("--state-dir", tmp_path / "state", env=token)
    (directives,) = re.findall(r"```nginx\n(.*?)```", (ROOT / "docs/quotas.md").read_text(), re.S)
    for folder in ("application", "0", "1"):
        (tmp_path / folder).mkdir()
    _, application = start_nginx(processes, tmp_path / "application", "return 200 hello;")
    proxies = []
    for folder in "01":
        site = processes.site(coordinator, *HTTP, env=token)
        own = directives.replace("http://127.0.0.1:7422", site.http)
        own = own.replace("127.0.0.1:8000", application)
        proxies.append("http://" + start_nginx(processes, tmp_path / folder, own)[1])

    def post(proxy, tenant="acme"):
        # Neither the visitor's query, nor its body, nor its credentials may reach the route.
        headers = {"X-Tenant": tenant, "Authorization": "Bearer visitor"}
        return http.post(f"{proxy}/orders?limit=9999", headers=headers, content=b"an order")

    with ThreadPoolExecutor(8) as clients:
        answers = list(clients.map(post, proxies * 75))
    assert sorted(answer.status_code for answer in answers) == [200] * 100 + [429] * 50
    assert 0 < int(answers[-1].headers["Retry-After"]) <= 86_400
    other = post(proxies[0], "initech")
    assert (other.text, other.headers["X-RateLimit-Remaining"]) == ("hello", "99")
    assert read_quota(coordinator, "api", token="YOUR-TOKEN", tenant="acme").used == 100
