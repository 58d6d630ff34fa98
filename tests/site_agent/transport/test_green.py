"""The transport in processes whose threads and sockets are those of gevent or eventlet."""

import subprocess
import sys

import pytest

from tests.support.processes import ROOT

PATCHES = {
    "nothing": "",
    "gevent": "from gevent import monkey; monkey.patch_all()",
    "eventlet": "import eventlet; eventlet.monkey_patch()",
}
SCRIPT = """
{before}
from site_agent.transport.call import Call
from site_agent.transport.connection import Connection, Waiter
{after}
import math, os, resource, sys, threading
from tallywire.messages import ACCEPTED_HEADER
from tallywire.wire.address import Address
from tallywire.wire.security import Security

resource.setrlimit(resource.RLIMIT_NOFILE, (2048, 2048))
while os.open(os.devnull, os.O_RDONLY) < 1100:
    pass
waiter = Waiter(lambda: math.inf)
# This wait ends only if it lets the other thread run.
threading.Timer(0.05, waiter.wake).start()
waiter.wait(math.inf)

call = Call(Connection(waiter, threading.RLock()), ACCEPTED_HEADER)
address, authority = sys.argv[1:]
path = "/tallywire.wire.v1.SiteService/Link"
call.open([Address.parse(address)], Security(tls_ca=authority), path)
while not call.accepted:
    list(call.exchange(math.inf))
print("accepted")
"""


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ("nothing", "nothing"),
        ("gevent", "nothing"),
        ("nothing", "gevent"),
        ("eventlet", "nothing"),
        ("nothing", "eventlet"),
    ],
)
def test_it_waits_and_connects_with_descriptors_above_1024(secured, before, after):
    coordinator, authority = secured
    script = SCRIPT.format(before=PATCHES[before], after=PATCHES[after])
    command = [sys.executable, "-c", script, coordinator.address, authority]
    result = subprocess.run(command, capture_output=True, text=True, timeout=60, cwd=ROOT)
    assert result.stdout == "accepted\n", result.stderr
