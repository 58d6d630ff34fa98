"""The last release, from the repository's history, to run beside the code as it is now."""

import contextlib
import subprocess
import sys
from collections.abc import Callable
from typing import Any
from unittest import mock

import tallywire
from benchmarks.rig import Rig, Worker
from tests.released.versions import RELEASES, Version
from tests.support.processes import ROOT, Coordinator

# Without its benchmarks and tests, so that a worker finds those of today.
_PACKAGES = ("adversary", "coordinator", "site_agent", "tallywire")


def is_in_history() -> bool:
    with contextlib.suppress(FileNotFoundError):
        command = ["git", "-C", ROOT, "cat-file", "-e", RELEASES[-1]]
        return not subprocess.run(command, capture_output=True).returncode
    return False


class ReleasedRig(Rig):
    """Its coordinators and workers run the release."""

    def __enter__(self) -> "ReleasedRig":
        super().__enter__()
        command = ["git", "-C", ROOT, "archive", RELEASES[-1], *_PACKAGES]
        archive = subprocess.run(command, stdout=subprocess.PIPE, check=True)
        subprocess.run(["tar", "-x", "-C", self.folder], input=archive.stdout, check=True)
        return self

    def worker(self, make: Callable[..., Any], *arguments: Any) -> Worker:
        with mock.patch.object(sys, "path", [str(self.folder), *sys.path]):
            return super().worker(_made_with_release, str(self.folder), make, *arguments)

    def coordinator(self, protocol: str, epsilon: float = 0.01, *flags: object) -> Coordinator:
        flags = ("--protocol", protocol, "--epsilon", epsilon, *flags)
        return Version(self.folder).coordinator(self.processes, *flags)


def _made_with_release(folder: str, make: Callable[..., Any], *arguments: Any) -> Any:
    if not tallywire.__file__.startswith(folder):
        raise RuntimeError(f"the release's worker has imported {tallywire.__file__}")
    return make(*arguments)
