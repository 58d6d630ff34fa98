import re

import pytest

from tallywire import Site
from tests.site_agent.embed.hosts import Host
from tests.support.processes import Processes


@pytest.fixture(scope="session")
def coordinator(tmp_path_factory):
    """With a state folder, it grants from its first moment."""
    folder = tmp_path_factory.mktemp("quotas")
    processes = Processes(folder)
    yield processes.coordinator("--state-dir", folder / "state")
    processes.close()


@pytest.fixture
def name(request):
    """A quota's name that no other test has."""
    return re.sub(r"\W", "_", request.node.name)[-150:]


@pytest.fixture
def sites(request):
    """Opens sites, of the shared coordinator unless another is given."""
    opened = []

    def open_sites(number, address=None, **options):
        address = address or request.getfixturevalue("coordinator").address
        opened.extend(Site(address, **options) for _ in range(number))
        return opened[-number:]

    yield open_sites
    for site in opened:
        site.close()


@pytest.fixture
def host(coordinator, tmp_path, name):
    host = Host(coordinator, tmp_path, name)
    yield host
    host.close()
