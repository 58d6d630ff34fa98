"""A name with several addresses, all of them on loopback."""

import contextlib
import os
import socket
import threading

import psutil
import pytest

from site_agent.transport import connection as connections
from site_agent.transport import peer
from tallywire.wire.address import Address
from tallywire.wire.security import Security
from tests.site_agent.transport.calls import complaint, connection, greet, link
from tests.support.processes import eventually

NAME = "127.0.0.1:1"  # Only its host is used, for the certificate.


@pytest.fixture
def answers(monkeypatch):
    """Sets what the resolver answers: real addresses, and the names of ways to fail."""
    stack, lookup = contextlib.ExitStack(), socket.getaddrinfo

    def answer_once(listener, words):
        with contextlib.suppress(OSError), listener.accept()[0] as caller:
            caller.recv(4096)
            caller.sendall(words)

    def target(way):
        if ":" in way:
            return "127.0.0.1", Address.parse(way).port
        listener = stack.enter_context(socket.socket())
        listener.bind(("127.0.0.1", 0))
        if way != "refuses":
            listener.listen(0)
        if way == "drops packets":  # As a listener does whose queue is full.
            stack.enter_context(socket.create_connection(listener.getsockname()))
        if way in ("hangs up", "speaks HTTP"):
            words = b"HTTP/1.1 400 Bad Request\r\n\r\n" if way == "speaks HTTP" else b""
            threading.Thread(target=answer_once, args=(listener, words), daemon=True).start()
        return listener.getsockname()

    def set_answers(*ways):
        monkeypatch.setattr(socket, "getaddrinfo", lookup)
        found = [(socket.AF_INET, socket.SOCK_STREAM, 0, "", target(way)) for way in ways]
        monkeypatch.setattr(socket, "getaddrinfo", lambda *_, **__: found)
        return [answer[-1] for answer in found]

    with stack:
        yield set_answers


@pytest.fixture
def patient(monkeypatch):
    """No address times out, so only a race gets past a silent one."""
    monkeypatch.setattr(peer, "CONNECT_SECONDS", 1000)


def sockets_to(targets):
    return [each for each in psutil.Process().net_connections() if each.raddr in targets]


@pytest.mark.usefixtures("patient")
@pytest.mark.parametrize("secure", [False, True])
@pytest.mark.parametrize("way", ["refuses", "hangs up", "speaks HTTP", "silent", "drops packets"])
def test_a_bad_first_address_does_not_starve_the_rest(answers, host, secured, way, secure):
    coordinator, trust = (secured[0], {"tls_ca": secured[1]}) if secure else (host.coordinator, {})
    bad, _, untried = answers(way, coordinator.address, "silent")
    before = sockets_to([bad, untried])
    with link(NAME, **trust) as call:
        greet(call)
        assert sockets_to([bad, untried]) == before


@pytest.mark.usefixtures("patient")
def test_an_address_that_fails_gives_up_its_head_start(answers, host, monkeypatch):
    monkeypatch.setattr(connections, "HEAD_START_SECONDS", 1000)
    answers("refuses", "hangs up", host.coordinator.address)
    assert complaint(NAME) is None


@pytest.mark.parametrize(
    ("ways", "words"),
    [
        (("refuses", "speaks HTTP", "refuses"), "it speaks HTTP"),
        (("refuses", "refuses"), "connection refused"),
        (("drops packets", "drops packets"), "it does not answer"),
    ],
)
def test_when_all_fail_the_most_telling_failure_is_named(answers, monkeypatch, ways, words):
    if "drops packets" in ways:
        monkeypatch.setattr(peer, "CONNECT_SECONDS", 0.1)
    answers(*ways)
    assert words in complaint(NAME)


def test_the_families_take_turns(monkeypatch):
    six, four = socket.AF_INET6, socket.AF_INET
    found = [(family, 0, 0, "", n) for n, family in enumerate([six, six, six, four])]
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_, **__: found)
    assert [n for _, n in connections._resolve(Address("name", 1))] == [0, 3, 1, 2]


def test_data_leaves_before_a_lone_address_has_said_anything():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        with link(f"127.0.0.1:{listener.getsockname()[1]}") as call:
            call.write([b"first message"])
        with listener.accept()[0] as caller:
            assert caller.recv(4096, socket.MSG_WAITALL).endswith(b"first message")


@pytest.mark.usefixtures("patient")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_child_closes_every_socket_of_a_race(answers):
    targets = answers("silent", "silent")

    def race():
        with contextlib.suppress(OSError):
            made.open([Address.parse(NAME)], Security(), b"greeting")

    with connection() as made:
        racer = threading.Thread(target=race)
        racer.start()
        eventually(lambda: len(sockets_to(targets)) == 2)
        if (child := os.fork()) == 0:
            made.close()
            os._exit(len(sockets_to(targets)))
        assert os.waitpid(child, 0)[1] == 0
        made._waiter._seconds_left = lambda: 0
        made._waiter.wake()
        racer.join()
