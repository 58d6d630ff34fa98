import pytest

from tests.released.versions import RELEASES, Version, check_out
from tests.support.processes import ROOT


@pytest.fixture(scope="session", params=RELEASES)
def released(request, tmp_path_factory):
    version = check_out(request.param, tmp_path_factory.mktemp(request.param))
    version.check_imports()
    return version


@pytest.fixture(scope="session")
def today():
    version = Version(ROOT)
    version.check_imports()
    return version
