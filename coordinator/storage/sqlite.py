"""The store of a coordinator with a state folder."""

import asyncio
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from typing import Any, TypeVar

from coordinator.core.records import DeposedError, Found, Labelled, Records, StoreUnavailableError
from coordinator.storage.contract import MAX_RETIRED_SITES
from coordinator.storage.sqlite_tables import Tables
from tallywire.errors import TallywireError

CLOSE_SECONDS = 1.0

_Result = TypeVar("_Result")


class SqliteStore:
    """Works on a thread. A call that runs out of time goes on there, and the next waits for it."""

    durable = True
    name = "the state folder"

    def __init__(self, path: str, max_retired_sites: int = MAX_RETIRED_SITES) -> None:
        self._tables = Tables(path, max_retired_sites)
        self._closed = False
        self._job: Future[Any] | None = None
        self._saving: Records | None = None  # What that job saves, until its caller has heard.

    async def load(self) -> Records:
        return self._tables.load()

    async def find(self, incarnations: Sequence[str], timeout_seconds: float) -> Found:
        return await self._run(lambda: self._tables.find(incarnations), timeout_seconds)

    async def save(self, changes: Records, timeout_seconds: float) -> int:
        return await self._run(lambda: self._tables.save(changes), timeout_seconds, changes)

    async def sum_windows(
        self, series: Labelled, starts: Sequence[int], timeout_seconds: float
    ) -> list[int | None]:
        return await self._run(lambda: self._tables.sums(series, starts), timeout_seconds)

    async def close(self) -> None:
        if not self._closed:
            self._closed = True
            # A thread that hangs keeps the folder until the process ends.
            if await self._job_ends(CLOSE_SECONDS):
                self._tables.folder.close()

    async def _run(
        self, work: Callable[[], _Result], timeout_seconds: float, saving: Records | None = None
    ) -> _Result:
        folder = self._tables.folder.path
        if self._closed:
            raise DeposedError(f"the state folder {folder} has been closed")
        clock = asyncio.get_running_loop().time
        deadline = clock() + timeout_seconds
        # A repeat takes over the first try, or a save that is merely slow would never succeed.
        is_repeat = saving is not None and saving is self._saving
        if not is_repeat and await self._job_ends(timeout_seconds):
            self._job, self._saving = _on_a_thread(work), saving
            is_repeat = True
        rows = self._tables.folder.rows_written
        while is_repeat and not await self._job_ends(deadline - clock()):
            # A large save that is getting on is no fault, so its time starts again.
            if rows == (rows := self._tables.folder.rows_written):
                break
            deadline = clock() + timeout_seconds
        if not (is_repeat and self._job and self._job.done()):
            raise StoreUnavailableError(
                f"the state folder {folder} has not answered for {timeout_seconds:g} seconds; "
                "check its disk"
            )
        self._saving = None
        try:
            result: _Result = self._job.result()
        except TallywireError as error:
            raise StoreUnavailableError(str(error)) from None
        return result

    async def _job_ends(self, seconds: float) -> bool:
        if self._job is None:
            return True
        if not self._job.done():
            ended = asyncio.wrap_future(self._job)
            await asyncio.wait([ended], timeout=max(seconds, 0))
            if not ended.cancel():
                ended.exception()  # Its caller reads it from the job, and asyncio would log it.
        return self._job.done()


def _on_a_thread(work: Callable[[], _Result]) -> Future[_Result]:
    """Not in a pool, whose threads would keep a process with a hung disk from ending."""
    job: Future[_Result] = Future()
    job.set_running_or_notify_cancel()

    def run() -> None:
        try:
            job.set_result(work())
        except BaseException as error:
            job.set_exception(error)

    threading.Thread(target=run, name="tallywire-store", daemon=True).start()
    return job
