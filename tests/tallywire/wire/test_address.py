import pytest

from tallywire.errors import UsageError
from tallywire.wire.address import Address


@pytest.mark.parametrize(
    ("text", "written", "loopback"),
    [
        (" 127.0.0.2:80\n", "127.0.0.2:80", True),
        ("[::1]:0", "[::1]:0", True),
        ("LocalHost:65535", "LocalHost:65535", True),
        (":7420", "0.0.0.0:7420", False),
        ("localhost.example:1", "localhost.example:1", False),
        ("app_coordinator-1.:1", "app_coordinator-1.:1", False),
    ],
)
def test_addresses(text, written, loopback):
    address = Address.parse(text)
    assert (str(address), address.is_loopback) == (written, loopback)


@pytest.mark.parametrize(
    "text",
    ["", "7420", "host", "host:65536", "::1:80", "[nonsense]:80", "a..b:80", "http://host:80"],
)
def test_what_is_no_address_is_refused(text):
    with pytest.raises(UsageError, match="write HOST:PORT"):
        Address.parse(text)
