"""What a coordinator's metrics say once a shard has left it."""

import pytest

from tallywire import Site
from tests.support.processes import eventually, fetch, free_address


@pytest.mark.slow
def test_count_of_unguaranteed_decisions_does_not_fall_with_a_lost_shard(processes, postgres):
    def shows(line):
        return line in fetch(f"{coordinator.http}/metrics").splitlines()

    url, address = postgres.new_database(), free_address()
    with Site(address) as site:
        assert not site.quota("api", 5, on_outage="allow").take().guaranteed
        coordinator = processes.coordinator(f"--database={url}", f"--listen={address}")
        eventually(lambda: shows("tallywire_quota_unguaranteed_decisions_total 1.0"))
    postgres.run(url, "ALTER SCHEMA tallywire RENAME TO away")
    eventually(lambda: shows("tallywire_shards_owned 0.0"))
    assert shows("tallywire_quota_unguaranteed_decisions_total 1.0")
