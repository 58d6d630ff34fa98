import pytest

from tests.site_agent.embedding.hosts import Host
from tests.support.processes import Processes


@pytest.fixture(scope="session")
def common_coordinator(tmp_path_factory):
    processes = Processes(tmp_path_factory.mktemp("embedding"))
    yield processes.coordinator()
    processes.close()


@pytest.fixture
def host(common_coordinator, tmp_path):
    host = Host(common_coordinator, tmp_path, tmp_path.name)
    yield host
    host.close()
