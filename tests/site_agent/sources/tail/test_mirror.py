"""A log that is written and rotated elsewhere, and whose whole folder is copied to the site."""

import os
import random
import shutil

import pytest

from tests.site_agent.sources.tail.logs import Log
from tests.site_agent.sources.tail.programs import logrotate, run


@pytest.fixture
def log(tmp_path, sink):
    (tmp_path / "remote").mkdir()
    log = Log(tmp_path / "remote", sink)
    yield log
    log.stop()


@pytest.fixture
def mirror(tmp_path):
    (tmp_path / "mirror").mkdir()
    return tmp_path / "mirror"


@pytest.mark.parametrize("flags", ["-a", "-r", "-a --inplace"])
@pytest.mark.parametrize("directives", ["create", "create compress", "copytruncate"])
def test_logrotate_there_and_rsync_to_here(log, mirror, tmp_path, directives, flags):
    log.start(mirror / "app.log")
    for rotations in 0, 1, 2:
        for _ in range(rotations):
            log.write(100)
            logrotate(tmp_path, log.path, *directives.split())
        log.catch_up_with_the_clock()
        log.write(100)
        # Without --checksum, rsync passes over a file of the same size from the same second.
        run("rsync", *flags.split(), "--checksum", f"{log.folder}/", mirror)
        log.check()


@pytest.mark.parametrize("pattern", ["app.log", "app.log*"])
@pytest.mark.parametrize("seed", range(int(os.environ.get("FUZZ_EXAMPLES", 25))))
def test_site_looks_or_restarts_between_any_two_files_that_arrive(log, mirror, pattern, seed):
    rng = random.Random(seed)
    rotate = rng.choice([log.rename, log.rename_and_compress, log.copy_and_truncate])
    in_place = rng.choice([False, False, True])

    def restart():
        log.start(mirror / pattern)

    restart()
    for turn in range(5):
        for _ in range(rng.choice([0, 1, 1, 2]) if turn else 0):
            log.write(rng.choice([1, 60]))
            rotate()
        log.write(rng.choice([1, 60]))
        for file in sorted(log.folder.iterdir()):
            if in_place:
                shutil.copy2(file, mirror)
            else:
                shutil.copy2(file, mirror / ".new").replace(mirror / file.name)
            rng.choice([log.poll, log.poll, restart, lambda: None])()
        if turn in (0, 4) or rng.random() >= 0.5:
            log.poll()
            log.let_time_pass(seconds=60)
            log.check()
