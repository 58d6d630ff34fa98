"""A real `tallywire site`, whose logs are moved about by the real programs."""

import itertools
import os
import resource

import pytest

from tests.released.versions import RELEASES, check_out
from tests.site_agent.sources.tail.programs import logrotate, run


class Host:
    """Each line names the test's own counter, so that the tests can share a coordinator."""

    def __init__(self, processes, coordinator, folder):
        self.processes, self.coordinator, self.folder = processes, coordinator, folder
        self.logs = folder / "logs"
        self.logs.mkdir()
        self.log = self.logs / "app.log"
        self._counter = folder.name
        self.numbers = itertools.count()

    def text(self, lines):
        return "".join(f"{self._counter} 1 #{next(self.numbers)}\n" for _ in range(lines)).encode()

    def write(self, lines, path=None):
        with (path or self.log).open("ab") as file:
            file.write(self.text(lines))

    def flags(self, pattern):
        return "--tail", self.logs / pattern, "--state-dir", self.folder / "state"

    def start(self, pattern="app.log", **options):
        flags = [*self.flags(pattern), "--counter", self._counter]
        self.site = self.processes.site(self.coordinator, *flags, **options)

    def wait_for(self, total):
        self.coordinator.wait_for_total(total, self._counter)

    def stop_at(self, total):
        """A site reads once more as it stops, so a line that counts twice would show here."""
        self.wait_for(total)
        assert self.site.stop() == 0
        reading = self.coordinator.reading(self._counter, exact=True)
        assert (reading.estimate, reading.exact) == (total, True)


@pytest.fixture
def host(processes, common_coordinator, tmp_path):
    return Host(processes, common_coordinator, tmp_path)


@pytest.fixture(params=["different", "identical"])
def lines(request, host):
    if request.param == "identical":
        host.numbers = itertools.repeat(0)


def test_log_that_rsync_copies_over_again_and_again(host, lines):
    host.start()
    for times in range(1, 5):
        host.write(100, host.folder / "app.log")
        run("rsync", "-a", host.folder / "app.log", host.logs)
        host.wait_for(100 * times)
    host.stop_at(400)


def test_restart_before_the_folder_is_mounted(host, lines):
    host.start()
    host.write(100)
    host.stop_at(100)
    disk = host.logs.rename(host.folder / "disk")
    host.start()
    host.write(10, disk / "app.log")
    disk.rename(host.logs)
    host.stop_at(110)


def test_copytruncate_into_an_olddir_that_the_glob_covers(host, lines):
    (host.logs / "old").mkdir()
    host.start("**/app.log*")
    host.write(100)
    host.wait_for(100)
    logrotate(host.folder, host.log, "copytruncate", "olddir old")
    host.stop_at(100)


def test_writer_without_append_mode_and_two_copytruncates_while_down(host, lines):
    with host.log.open("wb", buffering=0) as writer:
        host.start()
        writer.write(host.text(100))
        host.wait_for(100)
        logrotate(host.folder, host.log, "copytruncate")
        writer.write(host.text(100))
        host.stop_at(200)
        for _ in range(2):
            writer.write(host.text(100))
            logrotate(host.folder, host.log, "copytruncate")
        writer.write(host.text(100))
    host.start()
    host.stop_at(500)


@pytest.mark.parametrize("old_files", [512, pytest.param(10_000, marks=pytest.mark.slow)])
def test_new_file_among_old_silent_ones_with_few_descriptors(host, old_files):
    for number in range(old_files):
        host.write(20, host.logs / f"{number}.log")
        os.utime(host.logs / f"{number}.log", (number, number))
    host.start("*.log", preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (128, 128)))
    host.write(100)
    host.wait_for(100)
    host.write(1, host.logs / "0.log")
    host.stop_at(101)


@pytest.mark.parametrize("release", RELEASES)
def test_bookmarks_that_a_release_wrote(host, tmp_path_factory, release):
    released = check_out(release, tmp_path_factory.mktemp(release))
    changes = {
        "same": lambda log: None,
        "empty": lambda log: None,
        "rotated_before": lambda log: logrotate(host.folder, log, "create", "compress"),
        "renamed": lambda log: logrotate(host.folder, log, "create"),
        "gzipped": lambda log: logrotate(host.folder, log, "create", "compress"),
        "truncated": lambda log: logrotate(host.folder, log, "copytruncate"),
        "replaced": lambda log: run("sed", "-i", "", log),
    }
    logs = {host.logs / f"{name}.log": change for name, change in changes.items()}
    for log in logs:
        host.write(7, log.with_suffix(".log.1"))  # Older than the site, and never to be counted.
        log.touch()
    old = released.site(host.processes, host.coordinator.address, *host.flags("*.log"))
    old.wait_for_log("is counting")
    for log in logs:
        host.write(0 if log.stem == "empty" else 100, log)
    host.wait_for(600)
    logrotate(host.folder, host.logs / "rotated_before.log", "create")
    host.write(100, host.logs / "rotated_before.log")
    host.wait_for(700)
    old.kill()

    for log, change in logs.items():
        host.write(10, log)
        change(log)
        host.write(1, log)
    for _ in range(2):
        host.start("*.log")
        host.stop_at(777)
