"""Sites and clients behind nginx, HAProxy and Traefik, set up as the manual says."""

import signal
import subprocess

import pytest

from tallywire import Client, Site, TallywireError
from tallywire import messages as m
from tests.site_agent.transport.calls import ask, complaint, greet, link
from tests.support.faults import assert_refused, visit
from tests.support.processes import COMMAND, eventually, free_address, tallywire
from tests.support.proxies import NO_TLS, start_proxy

both = pytest.mark.parametrize("program", ["nginx", "haproxy"])


@pytest.fixture
def proxy(processes, tmp_path, tls):
    def start(program, upstream, changes=None):
        start.process, address = start_proxy(processes, tmp_path, program, upstream, tls, changes)
        return address

    return start


@pytest.fixture
def trust(tls):
    return {"tls_ca": tls["tls_ca"]}


def in_nginx(directive):
    return {"location /": f"{directive}; location /"}


def assert_it_counts(address, name, **credentials):
    with Site(address, **credentials) as site, Client(address, **credentials) as client:
        site.counter(name).inc(10**6)
        assert next(r for r in client.watch(name) if r.estimate).estimate == 10**6
        site.counter(name).inc()
        site.close()
        assert client.get(name, exact=True).estimate == 10**6 + 1


def assert_both_say(words, address, **credentials):
    said = complaint(address, **credentials)
    with Client(address, **credentials) as client, pytest.raises(TallywireError) as error:
        client.list()
    assert str(error.value) == f"cannot reach the coordinator at {address}: {said}"
    assert words in said


@both
@pytest.mark.parametrize(("outside", "inside"), [(False, False), (True, False), (True, True)])
def test_it_serves_sites_and_clients_with_tls_on_either_side(
    proxy, host, secured, trust, program, outside, inside
):
    to_tls = {
        "nginx": {"grpc://": "grpcs://"},
        "haproxy": {"7420 proto h2": f"7420 ssl ca-file {secured[1]} alpn h2"},
    }
    changes = ({} if outside else NO_TLS[program]) | (to_tls[program] if inside else {})
    address = proxy(program, (secured[0] if inside else host.coordinator).address, changes)
    assert_it_counts(address, host.name, **trust if outside else {})


def test_it_serves_sites_and_clients_through_traefik(proxy, host, trust):
    assert_it_counts(proxy("traefik", host.coordinator.address), host.name, **trust)


def test_nothing_is_lost_where_traefik_cuts_every_stream(proxy, host, trust):
    def greetings():
        return host.coordinator.metric("tallywire_messages_total", type="hello")

    address = proxy("traefik", host.coordinator.address, {"readTimeout: 0": "readTimeout: 1s"})
    before, total = greetings(), 0
    with Site(address, **trust) as site:
        while greetings() < before + 3:
            site.counter(host.name).inc(10**6)
            total += 10**6
            assert site.flush(60)
        host.coordinator.wait_for_total(total, host.name)


@pytest.mark.parametrize(
    "directives",
    [
        "keepalive_timeout 0",
        "http2_body_preread_size 1k",
        "keepalive_timeout 0; http2_body_preread_size 1k",
    ],
)
def test_it_counts_through_an_nginx_that_is_tuned(proxy, host, caplog, directives):
    address = proxy("nginx", host.coordinator.address, NO_TLS["nginx"] | in_nginx(directives))
    with Site(address) as site:
        for number in range(30):  # Far more than the small window holds.
            site.counter(f"{host.name}-{number:0100}").inc(7)
        host.coordinator.wait_for_total(7, f"{host.name}-{29:0100}")
    assert "trying again" not in caplog.text


def test_what_was_written_on_a_stream_that_nginx_refuses_is_sent_again(proxy, host, trust):
    address = proxy("nginx", host.coordinator.address, in_nginx("http2_body_preread_size 1k"))
    with link(address, token="sesame", **trust) as call:
        greet(call)


def test_a_stream_goes_on_while_nginx_drains(proxy, host, trust):
    with link(proxy("nginx", host.coordinator.address), **trust) as call:
        greet(call)
        assert not call.draining
    draining = proxy("nginx", host.coordinator.address, in_nginx("keepalive_timeout 0"))
    with link(draining, **trust) as call:
        greet(call)
        assert call.draining
        ask(call, m.ReceiptRequest(), m.Receipt)


def test_a_stream_goes_on_while_haproxy_stops_for_a_reload(proxy, host, trust):
    with link(proxy("haproxy", host.coordinator.address), **trust) as call:
        greet(call)
        proxy.process.signal(signal.SIGUSR1)
        while not call.draining:
            ask(call, m.ReceiptRequest(), m.Receipt)
        ask(call, m.ReceiptRequest(), m.Receipt)


@pytest.mark.parametrize(
    ("program", "changes", "status"),
    [
        ("nginx", {}, 502),
        ("haproxy", {"mode http": "mode http\n    retries 0"}, 503),
        ("traefik", {}, 502),
    ],
)
def test_a_proxy_without_a_backend_is_named(proxy, trust, program, changes, status):
    address = proxy(program, free_address(), changes)
    assert_both_say(f"it does not answer its proxy (HTTP status {status})", address, **trust)


@pytest.mark.parametrize("secure", [False, True])
def test_a_tcp_proxy_without_a_backend_is_among_the_causes(proxy, trust, secure):
    changes = {"mode http": "mode tcp\n    retries 0", "7420 proto h2": "7420"}
    changes |= dict.fromkeys(NO_TLS["haproxy"], " ")
    address = proxy("haproxy", free_address(), changes)
    assert_both_say("or it does not answer its proxy", address, **trust if secure else {})


@pytest.mark.parametrize(
    ("program", "changes", "secure"),
    [
        ("nginx", {" ssl http2;": " ;"}, False),
        ("nginx", {" ssl http2;": " ssl;"}, True),
        ("haproxy", {"alpn h2": "proto h1"}, True),
    ],
)
def test_a_proxy_without_http2_is_named(proxy, host, trust, program, changes, secure):
    address = proxy(program, host.coordinator.address, changes)
    assert_both_say("turn on HTTP/2 in its proxy", address, **trust if secure else {})


def test_an_haproxy_that_does_not_offer_http2_is_named_by_clients(proxy, host, trust):
    address = proxy("haproxy", host.coordinator.address, {"alpn h2": "alpn http/1.1"})
    with Client(address, **trust) as client, pytest.raises(TallywireError, match="turn on HTTP/2"):
        client.list()
    assert complaint(address, **trust) is None  # It takes HTTP/2 from a site all the same.


def test_a_proxy_that_speaks_http1_to_the_coordinator_is_named(proxy, host, trust):
    address = proxy("haproxy", host.coordinator.address, {"7420 proto h2": "7420"})
    assert_both_say("that the proxy speaks HTTP/2 to it", address, **trust)


@pytest.mark.parametrize("status", [403, 404])
def test_a_proxy_that_answers_by_itself_is_named(proxy, trust, status):
    address = proxy("nginx", free_address(), in_nginx(f"return {status}"))
    assert_both_say(f"the answer was HTTP status {status}", address, **trust)


def test_the_watch_of_a_client_raises_when_the_coordinator_behind_it_dies(processes, proxy, trust):
    coordinator = processes.coordinator()
    visit(coordinator.address, {"events": 1})
    with Client(proxy("nginx", coordinator.address), **trust) as client:
        readings = client.watch("events")
        next(readings)
        coordinator.kill()
        with pytest.raises(TallywireError, match=r"the connection to .* was closed"):
            list(readings)


@pytest.mark.parametrize(
    ("program", "timeout"),
    [("nginx", "grpc_read_timeout"), ("nginx", "client_body_timeout"), ("haproxy", "server")],
)
def test_the_watch_command_outlasts_its_streams(processes, proxy, host, program, timeout):
    changes = NO_TLS[program] | {f"{timeout} 1d": f"{timeout} 400ms"}
    address = proxy(program, host.coordinator.address, changes)
    command = [*COMMAND, "watch", host.name, "--coordinator", address, "--until", "9"]
    watcher = processes.start(command, stdout=subprocess.PIPE, text=True)
    watcher.wait_for_log("reconnecting")  # Before the counter exists.

    def streams():
        return host.coordinator.metric("tallywire_messages_total", type="follow", direction="down")

    before = streams()
    visit(host.coordinator.address, {host.name: 5})
    assert watcher.popen.stdout.readline().startswith(host.name)
    eventually(lambda: streams() >= before + 4)
    visit(host.coordinator.address, {host.name: 100})
    lines = watcher.popen.stdout.readlines()
    assert watcher.popen.wait(60) == 0
    assert len(set(lines)) == len(lines) and "  105  " in lines[-1]
    assert len(watcher.log.splitlines()) == 1


def test_the_watch_command_does_not_retry_a_refusal_or_a_failed_start(processes, proxy, tmp_path):
    (tmp_path / "token").write_text("sesame")
    coordinator = processes.coordinator("--token-file", tmp_path / "token")
    cases = {coordinator.address: "a token is needed", free_address(): "does not answer its proxy"}
    for upstream, words in cases.items():
        address = proxy("nginx", upstream, NO_TLS["nginx"])
        assert_refused(tallywire("watch", "events", "--coordinator", address), 1, words)
    assert proxy.process.log.count("connect() failed") == 1
