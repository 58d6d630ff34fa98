"""Stand-ins for the public Python, Prometheus and PostgreSQL images, built without a registry.

Each is tagged with a digest of its recipe, so one that is there already is used again.
"""

import hashlib
import os
import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

import pytest

from tests.support.processes import ROOT

SUITE, PYTHON = "bookworm", "3.11"
PACKAGES = "python3-venv,python3-pip,prometheus"
FETCH_ATTEMPTS = 3

# Its pip installs from wheels that the host has fetched, so a build needs no network.
PYTHON_IMAGE = """
FROM {debian}
COPY wheels /wheels
ENV PIP_NO_INDEX=1 PIP_FIND_LINKS=/wheels
"""

# What the public image sets, as far as the Compose files rely on it.
PROMETHEUS_IMAGE = """
FROM {debian}
RUN rm -r /etc/prometheus && install -d -o nobody /prometheus /etc/prometheus
USER nobody
WORKDIR /prometheus
ENTRYPOINT ["prometheus"]
CMD ["--config.file=/etc/prometheus/prometheus.yml", "--storage.tsdb.path=/prometheus"]
"""

# Only what the server links to: apt would add a compiler's libraries, a mail agent and more.
POSTGRES_PACKAGES = (
    "postgresql-15 postgresql-client-15 libpq5 libicu72 libxml2 libldap-2.5-0 libsasl2-2"
)
POSTGRES_IMAGE = """
FROM {debian}
COPY . /recipe
RUN for each in /recipe/*.deb; do dpkg-deb --fsys-tarfile $each | tar -xhC /; done \\
    && useradd postgres && install -d -o postgres /var/lib/postgresql/data /run/postgresql
USER postgres
ENV PATH=/usr/lib/postgresql/15/bin:$PATH PGDATA=/var/lib/postgresql/data
STOPSIGNAL SIGINT
CMD ["bash", "-e", "/recipe/start"]
"""
# As in the public image, the database has the name of its user.
POSTGRES_START = """
if [ ! -e $PGDATA/PG_VERSION ]; then
  initdb -U $POSTGRES_USER -E UTF8 --no-sync --pwfile=<(echo "$POSTGRES_PASSWORD")
  echo "host all all all scram-sha-256" >> $PGDATA/pg_hba.conf
  echo "CREATE DATABASE $POSTGRES_USER" | postgres --single postgres
fi
exec postgres -h '*'
"""


def python_image(engine):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    needs = [*project["project"]["dependencies"], *project["build-system"]["requires"]]
    needs += project["project"]["optional-dependencies"]["postgres"]
    dockerfile = PYTHON_IMAGE.format(debian=_debian_image(engine))

    def build(tag, scratch):
        options = ["--only-binary=:all:", f"--python-version={PYTHON}", f"--dest={scratch}/wheels"]
        _fetch(sys.executable, "-m", "pip", "download", *options, *needs)
        _build(engine, tag, dockerfile, scratch)

    return _image(engine, "python", [dockerfile, needs], build)


def prometheus_image(engine):
    dockerfile = PROMETHEUS_IMAGE.format(debian=_debian_image(engine))
    return _image(
        engine,
        "prometheus",
        dockerfile,
        lambda tag, scratch: _build(engine, tag, dockerfile, scratch),
    )


def postgres_image(engine):
    dockerfile = POSTGRES_IMAGE.format(debian=_debian_image(engine))

    def build(tag, scratch):
        if f"VERSION_CODENAME={SUITE}" not in Path("/etc/os-release").read_text():
            pytest.skip(f"needs Debian {SUITE}, or POSTGRES_IMAGE")
        _fetch("apt-get", "download", *POSTGRES_PACKAGES.split(), cwd=scratch)
        (scratch / "start").write_text(POSTGRES_START)
        scratch.chmod(0o755)
        _build(engine, tag, dockerfile, scratch)

    return _image(engine, "postgres", [dockerfile, POSTGRES_PACKAGES, POSTGRES_START], build)


def _debian_image(engine):
    def build(tag, scratch):
        if os.geteuid() or not shutil.which("debootstrap"):
            pytest.skip("needs debootstrap and root, or BASE_IMAGE and PROMETHEUS_IMAGE")
        root, archive = scratch / "root", scratch / "root.tar"
        options = ["--variant=minbase", f"--include={PACKAGES}"]
        # In a namespace, so that no failure leaves /proc mounted in a folder that is then removed.
        _fetch("unshare", "--mount", "debootstrap", *options, SUITE, root)
        unused = ["--exclude=./var/cache/apt", "--exclude=./usr/share/doc", "--exclude=./dev/*"]
        subprocess.run(["tar", "-C", root, *unused, "-cf", archive, "."], check=True)
        path = "ENV PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"
        engine.api.import_image_from_file(str(archive), *tag.split(":"), changes=[path])

    return _image(engine, "debian", [SUITE, PACKAGES], build)


def _image(engine, name, recipe, build):
    tag = f"tallywire-stand-in-{name}:{hashlib.sha256(repr(recipe).encode()).hexdigest()[:12]}"
    if not engine.images.list(tag):
        with tempfile.TemporaryDirectory() as scratch:
            build(tag, Path(scratch))
    return tag


def _build(engine, tag, dockerfile, folder):
    (folder / "Dockerfile").write_text(dockerfile)
    engine.images.build(path=str(folder), tag=tag, forcerm=True, network_mode="none")


def _fetch(*command, cwd=None):
    """Runs a command that downloads packages, and so may fail for a passing reason."""
    for _ in range(FETCH_ATTEMPTS):
        done = subprocess.run(command, capture_output=True, text=True, cwd=cwd)
        if done.returncode == 0:
            return
    raise AssertionError(f"{command} failed:\n{done.stdout[-2000:]}{done.stderr[-2000:]}")
