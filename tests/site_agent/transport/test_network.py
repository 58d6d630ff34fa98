"""Sites behind a proxy, through reloads, power losses and long distances."""

import logging
import signal
import sys
import time

import psutil
import pytest

from tallywire import Site
from tests.support.faults import Network, fed_site
from tests.support.processes import eventually
from tests.support.proxies import NO_TLS, start_proxy

RECONNECT_SECONDS = 15

both = pytest.mark.parametrize("program", ["nginx", "haproxy"])


def warnings(caplog):
    return [record.getMessage() for record in caplog.records if record.levelno >= logging.WARNING]


def greetings(coordinator):
    return coordinator.metric("tallywire_messages_total", type="hello")


@pytest.mark.slow
def test_quiet_sites_behind_proxies_find_a_coordinator_that_lost_power(processes, tmp_path, tls):
    coordinator = processes.coordinator()
    with Network(coordinator.address) as network:
        for program in NO_TLS:
            _, address = start_proxy(
                processes, tmp_path, program, network.address, tls, NO_TLS[program]
            )
            fed_site(processes, address, events=1_500)
        coordinator.wait_for_total(3_000)
        network.lose_power()
        coordinator.kill()

        coordinator = processes.coordinator(listen=coordinator.address)
        returned = time.monotonic()
        fed_site(processes, coordinator, events=30)
        eventually(lambda: coordinator.metric("tallywire_sites") == 3)
        print(f"both were back after {time.monotonic() - returned:.1f} s")
        assert time.monotonic() - returned < RECONNECT_SECONDS
        coordinator.wait_for_total(3_030)


@both
def test_a_site_moves_quietly_when_its_proxy_reloads(processes, tmp_path, tls, caplog, program):
    coordinator = processes.coordinator()
    proxy, address = start_proxy(
        processes, tmp_path, program, coordinator.address, tls, reloadable=True
    )
    total = 10**15

    def count_until(condition):
        def step():
            nonlocal total
            site.counter("events").inc()
            total += 1
            assert site.flush(60)
            assert coordinator.reading().low == total
            return condition()

        eventually(step)

    with Site(address, tls_ca=tls["tls_ca"]) as site:
        site.counter("events").inc(total)
        count_until(lambda: True)
        (worker,) = psutil.Process(proxy.popen.pid).children()
        proxy.signal(signal.SIGHUP if program == "nginx" else signal.SIGUSR2)
        # The old worker ends only once the site has let go of it.
        count_until(lambda: not worker.is_running() and greetings(coordinator) == 2)
    coordinator.wait_for_total(total)
    assert warnings(caplog) == []
    assert "stale" not in coordinator.log


def test_a_site_stays_with_an_nginx_that_drains_every_connection(processes, tmp_path, tls, caplog):
    coordinator = processes.coordinator()
    changes = {"location /": "keepalive_timeout 0; location /"}
    _, address = start_proxy(processes, tmp_path, "nginx", coordinator.address, tls, changes)
    with Site(address, tls_ca=tls["tls_ca"]) as site:
        site.counter("events").inc(10**15)
        coordinator.wait_for_total(10**15)
        assert site.flush(60)  # By now it has heard that it is to sample.
        site.counter("events").inc()
        # Only a checkpoint brings that event, and by then a site that wanted to move would have.
        eventually(lambda: coordinator.reading().low == 10**15 + 1)
    assert (greetings(coordinator), warnings(caplog)) == (1, [])


@pytest.mark.parametrize("program", ["nginx", "haproxy", "traefik"])
def test_a_short_script_delivers_through_tls_from_far_away(processes, tmp_path, tls, program):
    coordinator = processes.coordinator("--state-dir", tmp_path / "state")
    _, address = start_proxy(processes, tmp_path, program, coordinator.address, tls)
    with Network(address, round_trip_seconds=0.16) as network:
        site = f"Site({network.address!r}, tls_ca={str(tls['tls_ca'])!r})"
        source = f"from tallywire import Site; {site}.counter('events').inc(5)"
        script = processes.start([sys.executable, "-c", source])
        assert (script.popen.wait(60), script.log) == (0, "")
        assert coordinator.reading().estimate == 5
