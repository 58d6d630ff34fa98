"""A real PostgreSQL, from Debian's package, on a free loopback port."""

import itertools
import os
import pwd
import shutil
import signal
import subprocess
import tempfile
from pathlib import Path

import pytest

from tests.support.processes import eventually, free_address

PASSWORD = "s3cret-Pw"


def program(name):
    folders = sorted(Path("/usr/lib/postgresql").glob("*/bin"), key=lambda p: int(p.parent.name))
    found = shutil.which(name, path=os.pathsep.join([*map(str, folders[::-1]), "/usr/sbin"]))
    return found or shutil.which(name) or pytest.skip(f"{name} is not installed")


def unprivileged():
    """The arguments for Popen: PostgreSQL and PgBouncer refuse to run as root."""
    if os.geteuid():
        return {}
    nobody = pwd.getpwnam("nobody")
    return {"user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": [], "cwd": "/"}


class Postgres:
    def __init__(self):
        initdb, self._server = program("initdb"), program("postgres")
        self.port = int(free_address().rpartition(":")[2])
        self.folder = Path(tempfile.mkdtemp(prefix="tallywire-postgres-"))
        self._numbers = itertools.count()
        self._process = None
        (secret := self.folder / "password").write_text(PASSWORD)
        if user := unprivileged():
            for path in (self.folder, secret):
                os.chown(path, user["user"], user["group"])
        settings = ["-U", "tallywire", "-E", "UTF8", "--locale=C", "-A", "md5", "--no-sync"]
        command = [initdb, "-D", self.folder / "data", f"--pwfile={secret}", *settings]
        subprocess.run(command, check=True, capture_output=True, **user)
        self.start()

    def start(self):
        command = [self._server, "-D", self.folder / "data", "-p", str(self.port), "-k", ""]
        with (self.folder / "log").open("ab") as log:
            command += ["-h", "127.0.0.1"]
            self._process = subprocess.Popen(command, stdout=log, stderr=log, **unprivileged())
        eventually(lambda: self._psql("postgres", "SELECT 1").returncode == 0)

    def stop(self):
        if self._process is not None:
            self._process.send_signal(signal.SIGINT)
            self._process.wait()
            self._process = None

    def close(self):
        self.stop()
        shutil.rmtree(self.folder)

    def new_database(self):
        """Its URL, with the password."""
        name = f"test_{next(self._numbers)}"
        self.run("postgres", f"CREATE DATABASE {name}")
        return self.url(name)

    def url(self, name):
        return f"postgresql://tallywire:{PASSWORD}@127.0.0.1:{self.port}/{name}"

    def run(self, database, statement):
        """`database` is a name or a URL."""
        result = self._psql(database.rpartition("/")[2], statement)
        assert result.returncode == 0, result.stderr
        return result.stdout.strip()

    def _psql(self, name, statement):
        command = [program("psql"), "-XAtc", statement, self.url(name)]
        return subprocess.run(command, capture_output=True, text=True)
