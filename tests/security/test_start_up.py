import socket

import pytest

from tests.support.faults import ANY_PORT, assert_refused
from tests.support.processes import free_address, tallywire


def start(role, *flags, **settings):
    """Runs a command that is to be refused. If it were not, it would stay on ports of its own."""
    places = {"LISTEN": ANY_PORT, "HTTP": ANY_PORT, "COORDINATOR": free_address()} | settings
    places["STDIN"] = "1"  # A site without a source would warn of that first.
    environment = {f"TALLYWIRE_{name}": value for name, value in places.items()}
    return tallywire(role, *flags, env=environment, timeout=60, input="")


@pytest.mark.parametrize(
    ("command", "phrase"),
    [
        ("coordinator --epsilon 0", "--epsilon is 0.0"),
        ("coordinator --delta nan", "--delta is nan"),
        ("coordinator --lost-after 1" + "0" * 400, "--lost-after"),
        ("coordinator --listen 7420", "--listen: '7420' is no address"),
        ("coordinator --listen 0.0.0.0:0", "open to the network; give --token-file"),
        ("coordinator --http [::]:0", "open to the network"),
        ("coordinator --state-dir=", "the state folder's name is empty"),
        ("site --lab-listen :0", "open to the network"),
    ],
    ids=lambda value: value[:30],
)
def test_an_impossible_setting_is_a_wrong_call(command, phrase):
    assert_refused(start(*command.split()), 2, phrase)


def test_the_environment_is_checked_like_a_flag():
    assert_refused(start("coordinator", MAX_SITES="0"), 2, "--max-sites")


@pytest.mark.parametrize(
    ("role", "flag", "host"),
    [
        ("coordinator", "--listen", "127.0.0.1"),
        ("coordinator", "--listen", "localhost"),
        ("coordinator", "--http", "127.0.0.1"),
        ("site", "--http", "127.0.0.1"),
    ],
)
def test_a_busy_port_is_a_failure(role, flag, host):
    # With SO_REUSEPORT, as another gRPC server would have it.
    with socket.create_server(("127.0.0.1", 0), reuse_port=True) as holder:
        address = f"{host}:{holder.getsockname()[1]}"
        assert_refused(start(role, flag, address), 1, f"{address}: address already in use")
