import asyncio
import signal

import pytest

from adversary.blocking import wait_for


@pytest.fixture(params=[signal.SIGINT, signal.SIGTERM])
def interrupt(request):
    before = signal.signal(request.param, signal.default_int_handler)
    yield request.param
    signal.signal(request.param, before)


def test_an_interrupt_ends_a_call_that_hangs_and_leaves_the_loop_fit_for_the_next(interrupt):
    steps = []

    async def hang():
        signal.raise_signal(interrupt)
        steps.append("not torn")
        try:
            await asyncio.sleep(30)
        except asyncio.CancelledError:
            steps.append("cancelled")
            raise

    async def call():
        await asyncio.gather(hang())

    with pytest.raises(KeyboardInterrupt):
        wait_for(call())
    assert steps == ["not torn", "cancelled"]
    assert wait_for(asyncio.sleep(0.01, "closed")) == "closed"
    assert signal.getsignal(interrupt) is signal.default_int_handler


def test_an_interrupt_is_not_lost_when_the_call_ends_first(interrupt):
    async def call():
        signal.raise_signal(interrupt)

    with pytest.raises(KeyboardInterrupt):
        wait_for(call())


def test_an_ignored_signal_stays_ignored(interrupt):
    async def call():
        signal.raise_signal(interrupt)
        return await asyncio.sleep(0.01, "done")

    signal.signal(interrupt, signal.SIG_IGN)
    assert wait_for(call()) == "done"
