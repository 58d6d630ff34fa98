import asyncio
import gzip

import aiohttp
import pytest

from tallywire.serving.exposition import PIECE_LINES, ByCounter, pieces
from tallywire.serving.http import make_app, serve_http
from tallywire.wire.address import Address
from tallywire.wire.security import Security


def families(lines=10 * PIECE_LINES):
    return [ByCounter("things", "gauge", "Things.", ((f'"é-{n}"', n) for n in range(lines)))]


async def get_metrics(scrape, accepted):
    """The headers, and the body as it was sent."""
    app = make_app(Security(), scrape, lambda: None)
    headers = {} if accepted is None else {"Accept-Encoding": accepted}
    async with (
        serve_http(app, Address("127.0.0.1", 0), Security()) as url,
        aiohttp.ClientSession(auto_decompress=False, skip_auto_headers=["Accept-Encoding"]) as http,
        http.get(f"{url}/metrics", headers=headers) as response,
    ):
        assert response.headers["Vary"] == "Accept-Encoding"
        return response.headers, await response.read()


@pytest.mark.parametrize("accepted", ["gzip", "deflate, GZIP, br", "zstd;q=1, gzip ; q=0.5"])
def test_metrics_are_gzipped_when_asked(accepted):
    headers, body = asyncio.run(get_metrics(families, accepted))
    page = b"".join(pieces(families()))
    assert headers["Content-Encoding"] == "gzip"
    assert headers["Content-Type"].startswith("text/plain")
    assert gzip.decompress(body) == page
    assert len(body) < len(page) / 4


@pytest.mark.parametrize(
    "accepted", [None, "", "identity", "br", "notgzip", "gzip;q=0", "br, gzip; Q=0.000", "gzip;q=x"]
)
def test_metrics_are_plain_otherwise(accepted):
    headers, body = asyncio.run(get_metrics(families, accepted))
    assert "Content-Encoding" not in headers
    assert body == b"".join(pieces(families()))


def test_other_work_gets_a_turn_after_each_piece_of_a_gzipped_page():
    made, made_at_turns = [], []

    def values():
        for number in range(50 * PIECE_LINES):
            made.append(number)
            yield str(number), number

    async def scrape_beside_other_work():
        getting = asyncio.create_task(
            get_metrics(lambda: [ByCounter("things", "gauge", "-", values())], "gzip")
        )
        while not getting.done():
            made_at_turns.append(len(made))
            await asyncio.sleep(0)
        assert getting.result()[0]["Content-Encoding"] == "gzip"

    asyncio.run(scrape_beside_other_work())
    assert set(made_at_turns) == set(range(0, len(made) + 1, PIECE_LINES))


def test_a_fault_in_a_route_is_logged(caplog):
    async def status():
        app = make_app(Security(), lambda: 1 / 0, lambda: None)
        async with (
            serve_http(app, Address("127.0.0.1", 0), Security()) as url,
            aiohttp.ClientSession() as http,
            http.get(f"{url}/metrics?key=private") as response,
        ):
            return response.status

    assert asyncio.run(status()) == 500
    assert "a fault while answering /metrics\n" in caplog.text
    assert "ZeroDivisionError" in caplog.text
