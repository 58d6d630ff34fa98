import pytest

from tests.support.processes import Processes


@pytest.fixture(scope="module")
def module_processes(tmp_path_factory):
    """As `processes`, for those that the tests of one file share."""
    started = Processes(tmp_path_factory.mktemp("logs"))
    yield started
    started.close()
