"""The processes that a benchmark starts, and what the system says they cost."""

import contextlib
import multiprocessing
import os
import resource
import tempfile
import time
from collections.abc import Callable
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, Self

import psutil

from tests.support.processes import Coordinator, Process, Processes, free_address

# Children of a fork would inherit gRPC's threads.
SPAWN = multiprocessing.get_context("spawn")


def cpu_seconds(pid: int) -> float:
    """By the process's own clock (clock_getcpuclockid), as /proc counts in hundredths."""
    return time.clock_gettime(~pid << 3 | 2)


def resident_bytes(pid: int) -> int:
    return psutil.Process(pid).memory_info().rss


def memory_bytes(pid: int) -> int:
    """The highest resident size so far."""
    status = Path(f"/proc/{pid}/status").read_text()
    return 1024 * int(status.partition("VmHWM:")[2].split()[0])


class Worker:
    """An object in a process of its own. An error there prints its traceback, and fails here."""

    def __init__(self, make: Callable[..., Any], *arguments: Any) -> None:
        self._pipe, far_end = SPAWN.Pipe()
        self.process = SPAWN.Process(target=_serve, args=(far_end, make, arguments))
        self.process.start()
        far_end.close()

    def begin(self, method: str, *arguments: Any) -> None:
        self._pipe.send((method, arguments))

    @property
    def finished(self) -> bool:
        return self._pipe.poll()

    def result(self) -> Any:
        try:
            return self._pipe.recv()
        except (EOFError, ConnectionError):
            raise RuntimeError("a worker process failed; its error is above") from None

    def call(self, method: str, *arguments: Any) -> Any:
        self.begin(method, *arguments)
        return self.result()

    def kill(self) -> None:
        self.process.kill()
        self.process.join()
        self._pipe.close()


def call_all(workers: list[Worker], method: str, *arguments: Any) -> list[Any]:
    for worker in workers:
        worker.begin(method, *arguments)
    return [worker.result() for worker in workers]


def _serve(pipe: Connection, make: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
    served = make(*arguments)
    with contextlib.suppress(EOFError, KeyboardInterrupt):
        while True:
            method, arguments = pipe.recv()
            pipe.send(getattr(served, method)(*arguments))
    # The parent has gone, and nobody needs the goodbyes of a thousand sites.
    os._exit(0)


class Rig(contextlib.ExitStack):
    """Ends all that it started, the latest first, so that no site outlives its server."""

    def __enter__(self) -> Self:
        # A thousand sites pass the usual limit on open files.
        _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
        self.folder = Path(self.enter_context(tempfile.TemporaryDirectory()))
        self.processes = Processes(self.folder)
        self.callback(self.processes.close)
        return self

    def worker(self, make: Callable[..., Any], *arguments: Any) -> Worker:
        worker = Worker(make, *arguments)
        self.callback(worker.kill)
        return worker

    def coordinator(self, protocol: str, epsilon: float = 0.01, *flags: object) -> Coordinator:
        return self.processes.coordinator("--protocol", protocol, "--epsilon", epsilon, *flags)

    def redis(self) -> tuple[Process, int]:
        """Also gives its port. Like the coordinator beside it, it saves nothing."""
        port = int(free_address().rpartition(":")[2])
        flags = ["--bind", "127.0.0.1", "--port", port, "--save", "", "--dir", self.folder]
        process = self.processes.start(["redis-server", *flags, "--logfile", "/dev/stderr"])
        process.wait_for_log("Ready to accept connections")
        return process, port
