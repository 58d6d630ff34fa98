"""A site's call, made by hand."""

import contextlib
import threading
from time import monotonic

from site_agent.transport.call import Call
from site_agent.transport.connection import Connection, Waiter, why_unreachable
from tallywire import messages as m
from tallywire.wire import codec
from tallywire.wire.address import Address
from tallywire.wire.security import Security
from tests.support.peers import LINK, frame


@contextlib.contextmanager
def connection():
    deadline = monotonic() + 30
    waiter = Waiter(lambda: deadline - monotonic())
    made = Connection(waiter, threading.RLock())
    with contextlib.closing(waiter), contextlib.closing(made):
        yield made


@contextlib.contextmanager
def link(address, **credentials):
    with connection() as made:
        call = Call(made, m.ACCEPTED_HEADER)
        call.open([Address.parse(address)], Security(**credentials), LINK)
        yield call


def ask(call, message, answer):
    """Sends the message, and waits for one of the type `answer`."""
    call.write([frame(message)])
    while True:
        for data in list(call.exchange(1)):
            if answer in map(type, codec.decode("down", data)):
                return


def greet(call):
    ask(call, m.Hello(m.VERSION, f"site-{monotonic()}", "site"), m.Welcome)


def complaint(address, **credentials):
    """What a site would say of this address."""
    call = None
    try:
        with link(address, **credentials) as call:
            greet(call)
    except OSError as error:
        return why_unreachable(error, Security(**credentials), bool(call and call.heard))
    return None
