"""docs/tutorial.md, typed into one bash as a reader would, with free ports in place of its own."""

import contextlib
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.processes import ROOT, eventually, free_address

# A command, with the lines that continue it, and the output that is shown.
STEP = re.compile(r"^\$ (.*\n(?:>.*\n)*)((?:[^$].*\n)*)", re.MULTILINE)
END = "exit status of the step: "


def steps(page):
    for block in re.findall(r"```console\n(.*?)```", page, re.DOTALL):
        for command, shown in STEP.findall(block):
            yield re.sub(r"\n> ?", "\n", command), shown


def pattern_for(shown):
    """`...` stands for any lines if it is alone on its line, and otherwise for part of one."""
    return "".join(
        r"(?:.*\n)*" if line == "..." else ".*".join(map(re.escape, line.split("..."))) + "\n"
        for line in shown.splitlines()
    )


class Terminal:
    def __init__(self, processes, folder, env):
        folder.mkdir()
        self._bash = processes.start(
            ["bash", "-c", "exec bash >&2"],
            env=env,
            cwd=folder,
            stdin=subprocess.PIPE,
            start_new_session=True,
        )

    def type(self, command):
        """Gives the exit status, and a function for all that has been printed since."""
        start = len(self._bash.log)
        self._bash.popen.stdin.write(f"{command}echo {END}$?\n".encode())
        self._bash.popen.stdin.flush()
        ended = re.compile(rf"{END}(\d+)\n")
        status = eventually(lambda: ended.search(self._bash.log, start), what=command)[1]
        return int(status), lambda: ended.sub("", self._bash.log[start:])

    def check(self, command, shown):
        pattern = re.compile("^" + pattern_for(shown), re.MULTILINE)
        status, printed = self.type(command)

        def is_as_shown():
            nonlocal status, printed
            if pattern.search(printed()):
                return True
            # A reader is slower than this test. Only a read is safe to type again.
            if command.startswith("tallywire get"):
                status, printed = self.type(command)
            return False

        eventually(is_as_shown, what=lambda: f"{command}{shown}but saw\n{printed()}")
        assert status == int(shown.startswith("error:")), command + printed()

    def close(self):
        """Ends the jobs in the background too."""
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self._bash.popen.pid, signal.SIGKILL)


@pytest.mark.slow
def test_every_command_prints_what_the_tutorial_shows(processes, tmp_path):
    page = (ROOT / "docs" / "tutorial.md").read_text()
    ports = {port: free_address().partition(":")[2] for port in ("7420", "7421", "8125")}
    page = re.sub(r"(?<=127\.0\.0\.1[:/])\d+", lambda port: ports[port[0]], page)
    grpc, http = (f"127.0.0.1:{ports[port]}" for port in ("7420", "7421"))
    # As flags, since a site would read TALLYWIRE_HTTP too.
    page = page.replace(
        "$ tallywire coordinator", f"$ tallywire coordinator --listen {grpc} --http {http}"
    )
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    env = {"PATH": path, "TALLYWIRE_COORDINATOR": grpc}
    typed = list(steps(page))
    assert len(typed) == page.count("\n$ ") > 0
    with contextlib.closing(Terminal(processes, tmp_path / "empty", env)) as terminal:
        for command, shown in typed:
            terminal.check(command, shown)
