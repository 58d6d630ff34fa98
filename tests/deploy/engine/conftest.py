import contextlib
import os
import secrets
import shutil

import docker
import pytest

from tests.deploy.engine import stand_ins
from tests.deploy.engine.project import PATIENCE_SECONDS, Project
from tests.support import tools
from tests.support.processes import ROOT


@pytest.fixture(scope="session")
def engine():
    with contextlib.closing(docker.from_env(timeout=3 * PATIENCE_SECONDS)) as client:
        yield client


@pytest.fixture(scope="session")
def images(engine):
    """The variables that name the images. The stand-ins and the build cache are kept."""
    own = f"tallywire-test:{secrets.token_hex(4)}"
    yield {
        "BASE_IMAGE": os.environ.get("BASE_IMAGE") or stand_ins.python_image(engine),
        "PROMETHEUS_IMAGE": os.environ.get("PROMETHEUS_IMAGE")
        or stand_ins.prometheus_image(engine),
        "TALLYWIRE_IMAGE": own,
    }
    with contextlib.suppress(docker.errors.ImageNotFound):
        engine.images.remove(own)


@pytest.fixture(scope="session")
def source(tmp_path_factory):
    """A copy of the project, so that a user's own secrets are neither used nor replaced."""
    folder = tmp_path_factory.mktemp("source")
    unused = (".git", ".venv", ".*_cache", "__pycache__", "build", "tests", "secrets")
    shutil.copytree(ROOT, folder, dirs_exist_ok=True, ignore=shutil.ignore_patterns(*unused))
    return folder


@pytest.fixture
def project(engine, images, source, tmp_path):
    """Makes a project from a folder, for the `installed` Compose or for `v2`."""
    with contextlib.ExitStack() as stack:

        def make(folder, tool="installed", **variables):
            command = os.environ.get("COMPOSE", "docker-compose")
            if tool == "v2":
                command = "docker compose"
                (tmp_path / "cli-plugins").mkdir()
                (tmp_path / "cli-plugins/docker-compose").symlink_to(tools.tool("docker-compose"))
                variables["DOCKER_CONFIG"] = str(tmp_path)
            made = Project(engine, source / folder, command, images | variables)
            stack.callback(made.remove)
            return made

        yield make
