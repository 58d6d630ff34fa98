"""Runs short applications that embed a Site, each in a process of its own."""

import contextlib
import os
import signal
import subprocess
import sys
import textwrap

from tests.support.processes import ENVIRONMENT, ROOT

# Another interpreter, with the package's dependencies, can stand in as the host.
PYTHON = os.environ.get("TEST_HOST_PYTHON", sys.executable)

PRELUDE = '''
import atexit, faulthandler, os, signal, sys, threading, time, traceback, warnings

warnings.filterwarnings("ignore", ".*use of fork")
ADDRESS, NAME = os.environ["ADDRESS"], os.environ["NAME"]

def open_counter(address=ADDRESS, **options):
    from tallywire import Site
    site = Site(address, **options)
    return site, site.counter(NAME)

def count(counter, events):
    for _ in range(events):
        counter.inc()

def await_stream(site):
    link = site._slot.agent.shared.core.link
    while not link.is_connected or link._stream.conversation.is_opening:
        time.sleep(0.002)

def fork(work):
    """The child ends as a script does."""
    if pid := os.fork():
        return pid
    signal.alarm(60)
    work()
    sys.exit()

def join(*pids):
    for pid in pids:
        assert (status := os.waitpid(pid, 0)[1]) == 0, status

def start(work, *arguments, daemon=False):
    thread = threading.Thread(target=work, args=arguments, daemon=daemon)
    thread.start()
    return thread

def tell_and_wait(word="ready"):
    print(word, flush=True)
    sys.stdin.readline()
'''


class Host:
    """One test's applications, which count under a name of that test's own."""

    def __init__(self, coordinator, folder, name):
        self.coordinator = coordinator
        self.folder = folder
        self.name = name
        self._started = []
        self._groups = []

    def start(self, script, **env):
        path = self.folder / f"application_{len(self._started)}.py"
        path.write_text(PRELUDE + textwrap.dedent(script))
        ours = {"ADDRESS": self.coordinator.address, "NAME": self.name, "PYTHONPATH": str(ROOT)}
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        process = subprocess.Popen(
            [PYTHON, path],
            env=ENVIRONMENT | ours | env,
            cwd=self.folder,
            text=True,
            start_new_session=True,
            **pipes,
        )
        self._started.append(process)
        return process

    def finish(self, process, status=0):
        """Lets it run to its end, and returns its output and its log."""
        output, log = process.communicate(timeout=120)
        assert process.returncode == status, log
        return output, log

    def run(self, script, **env):
        """Returns the output of an application that must end well and in silence."""
        output, log = self.finish(self.start(script, **env))
        assert log == ""
        return output

    def assert_total(self, total):
        self.coordinator.wait_for_total(total, self.name)

    def end_group_at_close(self, leader):
        """For a server that was started in a session of its own, and may leave workers behind."""
        self._groups.append(leader)

    def close(self):
        for leader in self._groups:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(leader, signal.SIGKILL)
        for process in self._started:
            if process.returncode is None:
                with contextlib.suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)
                process.communicate()


def await_word(process, word="ready"):
    assert process.stdout.readline().strip() == word, process.stderr.read()


def resume(process):
    process.stdin.write("\n")
    process.stdin.flush()
