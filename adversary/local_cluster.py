"""A coordinator and sites as real processes, on free loopback ports."""

import dataclasses
import json
import subprocess
import sys
import tempfile
from typing import Self

from tallywire.errors import TallywireError, UsageError
from tallywire.protocols.settings import Settings
from tallywire.wire.address import Address

MAX_SITES = 4_096
MAX_PROCESSES = 256
# A process takes 40 MB, so larger clusters share a few. Each site keeps a connection of its own.
OWN_PROCESS_UP_TO = 64
SHARED_PROCESSES = 8


class LocalCluster:
    def __init__(self, settings: Settings, sites: int, processes: int | None = None) -> None:
        if sites > MAX_SITES:
            raise UsageError(f"a local cluster has up to {MAX_SITES} sites; add --simulate")
        default = sites if sites <= OWN_PROCESS_UP_TO else SHARED_PROCESSES
        self.sites = sites
        self.processes = min(processes or default, sites)
        self._settings = settings
        self._children: list[subprocess.Popen[bytes]] = []

    def __enter__(self) -> Self:
        self._log = tempfile.TemporaryFile()
        try:
            self._start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *exception: object) -> None:
        for child in self._children:
            child.kill()
        for child in self._children:
            child.communicate()
        self._log.close()

    @property
    def pids(self) -> list[int]:
        """The coordinator's, and then those of the sites' processes."""
        return [child.pid for child in self._children]

    def check(self) -> None:
        """Raises if a process has ended."""
        if any(child.poll() is not None for child in self._children):
            raise self._failure()

    def _start(self) -> None:
        coordinator = self._spawn("coordinator", json.dumps(dataclasses.asdict(self._settings)))
        assert coordinator.stdout is not None
        announcement = coordinator.stdout.readline().decode().split()
        if not announcement:
            raise self._failure()
        self.address, self.url = Address.parse(announcement[0]), announcement[1]
        # Padded, so that the order of the names is that of the numbers.
        names = [f"site-{i:0{len(str(self.sites - 1))}}" for i in range(self.sites)]
        for first in range(self.processes):
            self._spawn("sites", str(self.address), *names[first :: self.processes])

    def _spawn(self, *arguments: str) -> subprocess.Popen[bytes]:
        child = subprocess.Popen(
            # -P keeps a folder named like one of our packages from shadowing it.
            [sys.executable, "-P", "-m", "adversary.node", *arguments],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._log,
            # Out of reach of the terminal's Ctrl-C, which is for the parent to handle.
            process_group=0,
        )
        self._children.append(child)
        return child

    def _failure(self) -> TallywireError:
        self._log.seek(0)
        lines = self._log.read().decode(errors="replace").strip().splitlines()
        last = next((line for line in reversed(lines) if " WARNING " not in line), "it was killed")
        return TallywireError(
            f"a process of the local cluster ended: {last}; try fewer --processes, or --simulate"
        )
