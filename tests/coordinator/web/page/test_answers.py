import asyncio
from types import SimpleNamespace

import pytest

from coordinator.web.page import answers
from coordinator.web.page.answers import KEEP_FACTOR, MAX_ANSWERS, MAX_KEEP_ERROR_SECONDS, Answers
from tallywire.errors import TallywireError


class Source:
    """Takes a second of its own clock over each answer, which is the number of calls so far."""

    def __init__(self):
        self.now, self.calls, self.gate = 0.0, 0, asyncio.Event()
        self.gate.set()

    async def ask(self):
        self.calls += 1
        await self.gate.wait()
        self.now += 1
        return self.calls


@pytest.fixture
def source(monkeypatch):
    source = Source()
    monkeypatch.setattr(answers, "time", SimpleNamespace(monotonic=lambda: source.now))
    return source


def run(coroutine):
    return asyncio.run(asyncio.wait_for(coroutine, 60))


def test_answer_is_shared_and_kept_in_proportion_to_what_it_took(source):
    async def scenario(kept):
        assert await asyncio.gather(*(kept.get("a", source.ask) for _ in range(3))) == [1, 1, 1]
        source.now += KEEP_FACTOR - 1
        assert await kept.get("a", source.ask) == 1
        source.now += 1
        assert await kept.get("a", source.ask) == 2

    run(scenario(Answers()))


def test_one_long_wait_or_a_slow_error_does_not_freeze_the_page(source):
    async def fail():
        raise TallywireError(f"call {await source.ask()}")

    async def scenario(kept):
        await kept.get("a", lambda: asyncio.sleep(0))
        assert [await kept.get("a", source.ask) for _ in range(3)] == [1, 2, 2]
        with pytest.raises(TallywireError):
            await kept.get("b", fail)
        source.now += MAX_KEEP_ERROR_SECONDS
        assert await kept.get("b", source.ask) == 4

    run(scenario(Answers()))


def test_slow_answer_is_not_waited_for_or_asked_twice(source):
    async def scenario(kept):
        for before in (None, 1):
            source.gate.clear()
            assert [await kept.latest("a", source.ask) for _ in range(2)] == [before] * 2
            source.gate.set()
            assert await kept.get("a", source.ask) == (before or 0) + 1
            source.now += KEEP_FACTOR

    run(scenario(Answers()))


def test_error_is_shared_like_an_answer_and_old_keys_make_room(source):
    async def fail():
        raise TallywireError(f"call {await source.ask()}")

    async def scenario(kept):
        for way in (kept.get, kept.latest):
            with pytest.raises(TallywireError, match="call 1"):
                await way("a", fail)
        for key in range(MAX_ANSWERS):
            await kept.get(key, lambda: asyncio.sleep(0))
        assert await kept.get("a", source.ask) == 2

    run(scenario(Answers()))
