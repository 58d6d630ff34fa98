"""Runs one version of Tallywire, a release or today's, in processes of its own."""

import json
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import pytest

from tests.support.processes import ENVIRONMENT, ROOT, Coordinator, Process

# The commit of each release, oldest first. Every test in this folder runs against each.
RELEASES = [
    "e2a77ae",
]

ANY_PORT = "127.0.0.1:0"
SCRIPTS = Path(__file__).with_name("scripts")
TALLYWIRE = ("-m", "tallywire")


class FedSite(Process):
    """A site that counts each line `NAME AMOUNT` of its standard input."""

    def count(self, **amounts):
        self.popen.stdin.write("".join(f"{n} {a}\n" for n, a in amounts.items()).encode())
        self.popen.stdin.flush()

    def leave(self):
        self.popen.stdin.close()
        assert self.popen.wait(60) == 0, self.log


@dataclass(frozen=True)
class Version:
    folder: Path

    def _python(self, arguments):
        # -P, or the working directory would come before PYTHONPATH.
        return [sys.executable, "-P", *map(str, arguments)]

    @property
    def _env(self):
        return {"PYTHONPATH": str(self.folder)}

    def run(self, *arguments, stdin=""):
        """Runs Python to its end, which must be a success, and gives what it printed."""
        result = subprocess.run(
            self._python(arguments),
            input=stdin,
            env=ENVIRONMENT | self._env,
            capture_output=True,
            text=True,
            timeout=200,
        )
        assert result.returncode == 0, f"{arguments} in {self.folder}:\n{result.stderr}"
        return result.stdout

    def tallywire(self, *arguments):
        return self.run(*TALLYWIRE, *arguments)

    def script(self, name, *arguments, stdin=""):
        """Runs a file of `scripts/`, and gives the JSON that it printed."""
        return json.loads(self.run(SCRIPTS / name, *arguments, stdin=stdin))

    def coordinator(self, processes, *flags, listen=ANY_PORT, through=TALLYWIRE):
        command = [*through, "coordinator", "--listen", listen, "--http", ANY_PORT, *flags]
        return processes.start(self._python(command), Coordinator, env=self._env)

    def site(self, processes, address, *flags, through=TALLYWIRE):
        """`tallywire site`, with lines of the form that FedSite writes."""
        lines = ["--match", r"(?P<name>\S+) (?P<weight>\d+)", "--counter", "{name}"]
        return self.start(processes, *through, "site", "--coordinator", address, *lines, *flags)

    def embedded_site(self, processes, address, *state_dir):
        return self.start(processes, SCRIPTS / "embedded_site.py", address, *state_dir)

    def start(self, processes, *command, **options):
        options |= {"env": self._env, "stdin": subprocess.PIPE}
        return processes.start(self._python(command), FedSite, **options)

    def check_imports(self):
        """Today's code is installed too, and a mix-up would compare it with itself."""
        packages = [file.parent.name for file in self.folder.glob("*/__init__.py")]
        origins = self.script("origins.py", *packages)
        assert "tallywire" in origins
        assert origins == {name: str(self.folder / name / "__init__.py") for name in packages}


def check_out(commit, folder):
    """Takes a release from the repository's history, or skips the test."""
    if not shutil.which("git"):
        pytest.skip("git is not installed")
    git = ["git", "-C", str(ROOT)]
    if subprocess.run([*git, "cat-file", "-e", commit], capture_output=True).returncode:
        pytest.skip(f"the history lacks release {commit}; try `git fetch --unshallow`")
    archive = subprocess.run([*git, "archive", commit], stdout=subprocess.PIPE, check=True)
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    return Version(folder)
