"""A site as a process of its own: its sources and listeners, until it is told to stop."""

import asyncio
import contextlib
import logging
import threading
from collections.abc import Callable, Iterator, Sequence

from site_agent.daemon.lab import serve_lab
from site_agent.runtime.agent import Agent
from site_agent.sources.base import Source
from tallywire.errors import TallywireError
from tallywire.process import stop_on_signals
from tallywire.wire.address import Address

log = logging.getLogger("tallywire.site")

# Longer than an embedded site waits, as no application is held up; shorter than `docker stop`.
CLOSE_PATIENCE_SECONDS = 5.0


def run(
    agent: Agent, sources: Sequence[Source], http: Address | None, lab_listen: Address | None
) -> None:
    """Serves until a signal, or the end of a source. Then hands in the final counts."""

    async def serve_and_close() -> bool:
        # Installed first and kept to the end, so that no signal can cut the goodbye short.
        stop = stop_on_signals()
        try:
            await _serve(agent, sources, http, lab_listen, stop)
        finally:
            complete = await asyncio.to_thread(agent.close, CLOSE_PATIENCE_SECONDS)
        return complete

    if not asyncio.run(serve_and_close()):
        mend = "--state-dir keeps such events for the next start"
        if agent.options.state_dir is not None:
            mend = "they could not be saved either, so mend the fault that is logged above"
        raise TallywireError(f"the coordinator did not confirm the final counts; {mend}")


async def _serve(
    agent: Agent,
    sources: Sequence[Source],
    http: Address | None,
    lab_listen: Address | None,
    stop: asyncio.Event,
) -> None:
    security, loop = agent.options.security, asyncio.get_running_loop()
    async with contextlib.AsyncExitStack() as stack:
        if http is not None:
            # Loaded only here, since it doubles the time that a site takes to start.
            from site_agent.daemon.metrics import scrape
            from site_agent.daemon.quota_route import add_quota_route
            from tallywire.serving.http import make_app, serve_http

            app = make_app(security, lambda: scrape(agent), lambda: agent.fault)
            add_quota_route(app, agent)
            log.info("HTTP on %s", await stack.enter_async_context(serve_http(app, http, security)))
        if lab_listen is not None:
            log.info("lab on %s", stack.enter_context(serve_lab([agent], lab_listen, security)))
        agent.start()
        log.info("site %s is counting", agent.name)
        stack.enter_context(_reading(sources, lambda: loop.call_soon_threadsafe(stop.set)))
        await stop.wait()


@contextlib.contextmanager
def _reading(sources: Sequence[Source], on_end: Callable[[], object]) -> Iterator[None]:
    """Runs each source on a thread until the block ends, and raises what any of them raised."""
    stop = threading.Event()
    failures: list[Exception] = []

    def read(source: Source) -> None:
        try:
            source.run(stop)
        except Exception as error:
            failures.append(error)
        finally:
            on_end()

    threads = [threading.Thread(target=read, args=(source,)) for source in sources]
    for thread in threads:
        thread.start()
    try:
        yield
    finally:
        stop.set()
        for thread in threads:
            thread.join()
    if failures:
        raise failures[0]
