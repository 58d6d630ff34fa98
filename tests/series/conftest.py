import contextlib

import pytest


@pytest.fixture
def closing():
    """Gives back a site, a client or a network, and closes it after the test."""
    with contextlib.ExitStack() as stack:
        yield stack.enter_context
