import contextlib
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.site_agent.sources.memory_sink import MemorySink
from tests.site_agent.sources.tail.logs import Log


@pytest.fixture
def sink():
    return MemorySink()


@pytest.fixture
def running():
    """Runs a source on a thread for the length of a `with` block, and passes on what it raises."""

    @contextlib.contextmanager
    def run(source):
        stop = threading.Event()
        with ThreadPoolExecutor(1) as pool:
            future = pool.submit(source.run, stop)
            try:
                yield future
            finally:
                stop.set()
            future.result(timeout=30)

    return run


@pytest.fixture
def log(tmp_path, sink):
    log = Log(tmp_path, sink)
    yield log
    log.stop()
