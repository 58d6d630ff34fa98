"""A real PostgreSQL, from Debian's package, on a free loopback port."""

import contextlib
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
# It resets a connection after each transaction, so that whatever relies on a session fails.
_PGBOUNCER = """
[databases]
* = host=127.0.0.1 port={server}
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = {port}
unix_socket_dir =
auth_type = md5
auth_file = {users}
pool_mode = transaction
server_reset_query_always = 1
"""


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

    @property
    def pid(self):
        return self._process.pid

    def start(self):
        command = [self._server, "-D", self.folder / "data", "-p", str(self.port), "-k", ""]
        with (self.folder / "log").open("ab") as log:
            command += ["-h", "127.0.0.1"]
            self._process = subprocess.Popen(command, stdout=log, stderr=log, **unprivileged())
        eventually(lambda: _psql(self.url("postgres"), "SELECT 1").returncode == 0)

    def stop(self, how=signal.SIGINT):
        """SIGQUIT is like a crash: it writes no checkpoint."""
        if self._process is not None:
            self._process.send_signal(how)
            self._process.wait()
            self._process = None

    def close(self):
        self.stop(signal.SIGQUIT)
        shutil.rmtree(self.folder)

    def new_database(self):
        """Its URL, with the password."""
        name = f"test_{next(self._numbers)}"
        self.run("postgres", f"CREATE DATABASE {name}")
        return self.url(name)

    def url(self, name):
        return f"postgresql://tallywire:{PASSWORD}@127.0.0.1:{self.port}/{name}"

    @contextlib.contextmanager
    def pooled(self, url):
        """The URL of that database behind a PgBouncer in transaction mode."""
        pgbouncer, port = program("pgbouncer"), free_address().rpartition(":")[2]
        users, settings = self.folder / f"{port}.users", self.folder / f"{port}.ini"
        users.write_text(f'"tallywire" "{PASSWORD}"\n')
        settings.write_text(_PGBOUNCER.format(server=self.port, port=port, users=users))
        url = url.replace(f":{self.port}/", f":{port}/")
        with subprocess.Popen([pgbouncer, "-q", settings], **unprivileged()) as process:
            try:
                eventually(lambda: _psql(url, "SELECT 1").returncode == 0)
                yield url
            finally:
                process.kill()

    def run(self, database, statement):
        """`database` is a name or a URL."""
        result = _psql(self.url(database.rpartition("/")[2]), statement)
        assert result.returncode == 0, result.stderr
        return result.stdout.strip()


def _psql(url, statement):
    command = [program("psql"), "-XAtc", statement, url]
    return subprocess.run(command, capture_output=True, text=True)
