"""Sites and clients behind nginx, set up as the manual says."""

import re

import pytest

from tallywire import Client, Site, TallywireError
from tests.support.nginx import NGINX, start_nginx
from tests.support.processes import COMMAND, ROOT

pytestmark = pytest.mark.skipif(not NGINX, reason="needs nginx")


@pytest.fixture
def proxy(processes, tmp_path, tls):
    def start(upstream, secure):
        location = (ROOT / "docs/proxies.md").read_text().split("```nginx")[1].split("```")[0]
        directives = f"ssl_certificate {tls['tls_cert']}; ssl_certificate_key {tls['tls_key']};"
        directives += re.sub(r"(?<=grpc_pass )[^;]+", upstream, location)
        listen = "ssl http2" if secure else "http2"
        return start_nginx(processes, tmp_path, directives, listen)[1]

    return start


@pytest.mark.parametrize(("outside", "inside"), [(False, False), (True, False), (True, True)])
def test_it_serves_sites_and_clients_with_tls_on_either_side(
    processes, proxy, tls, outside, inside
):
    secured = ("--tls-cert", tls["tls_cert"], "--tls-key", tls["tls_key"])
    coordinator = processes.coordinator(*(secured if inside else ()))
    address = proxy(f"{'grpcs' if inside else 'grpc'}://{coordinator.address}", outside)
    trust = {"tls_ca": tls["tls_ca"]}
    proxied, direct = (trust if secure else {} for secure in (outside, inside))
    with Site(address, **proxied) as site, Client(address, **proxied) as client:
        site.counter("events").inc(10**6)
        coordinator.wait_for_total(10**6, **direct)
        assert next(r for r in client.watch("events") if r.estimate).estimate == 10**6
        site.counter("events").inc()
    coordinator.wait_for_total(10**6 + 1, **direct)


def test_errors_say_that_the_coordinator_behind_it_is_gone(processes, proxy):
    coordinator = processes.coordinator()
    address = proxy(f"grpc://{coordinator.address}", secure=False)
    with Site(address) as site:
        site.counter("events").inc()
    with Client(address) as client:
        readings = client.watch("events")
        next(readings)
        coordinator.kill()
        with pytest.raises(TallywireError, match=r"the connection to .* was closed"):
            list(readings)
        with pytest.raises(TallywireError, match="does not answer its proxy"):
            client.get("events")
    site = processes.start([*COMMAND, "site", "--coordinator", address, "--statsd", "127.0.0.1:0"])
    site.wait_for_log(r"does not answer its proxy \(HTTP status 502\)")
