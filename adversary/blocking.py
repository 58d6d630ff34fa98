"""Runs asynchronous calls from blocking code, which Ctrl-C may interrupt at any moment."""

import asyncio
import contextlib
import functools
import signal
import threading
from collections.abc import Awaitable, Callable, Iterator
from typing import TypeVar

import uvloop

T = TypeVar("T")


def wait_for(awaitable: Awaitable[T]) -> T:
    """Ctrl-C cancels the call, and is raised once the loop has stopped.

    Raised inside the loop, it could leave the loop unable to close the connections.
    """
    loop = _loop()
    task = asyncio.ensure_future(awaitable, loop=loop)
    try:
        with _interrupt_put_off(lambda: loop.call_soon_threadsafe(task.cancel)):
            return loop.run_until_complete(task)
    finally:
        # Interrupted before it began, it would otherwise run along with the next call.
        task.cancel()


@functools.cache
def _loop() -> asyncio.AbstractEventLoop:
    """One for all calls, as grpc.aio copes badly with several."""
    return uvloop.new_event_loop()


@contextlib.contextmanager
def _interrupt_put_off(on_interrupt: Callable[[], object]) -> Iterator[None]:
    """Holds a signal's KeyboardInterrupt back until the end of the block."""
    interrupted = False

    def handle(*_: object) -> None:
        nonlocal interrupted
        interrupted = True
        on_interrupt()

    numbers = [
        number
        for number in (signal.SIGINT, signal.SIGTERM)
        if signal.getsignal(number) is signal.default_int_handler
        and threading.current_thread() is threading.main_thread()
    ]
    try:
        for number in numbers:
            signal.signal(number, handle)
        yield
    finally:
        for number in numbers:
            signal.signal(number, signal.default_int_handler)
        if interrupted:
            raise KeyboardInterrupt from None
