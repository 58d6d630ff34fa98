import re
import signal

import pytest

from site_agent.runtime.agent import Agent, AgentOptions
from tallywire.wire.address import Addresses
from tests.site_agent.embed.hosts import await_word
from tests.support.processes import free_address

SCRIPTS = {
    "just ends": "count(open_counter()[1], 1000)",
    "a thread outlives the main one": """
        site, counter = open_counter()
        counter.inc()
        start(lambda: (threading.main_thread().join(), count(counter, 999)))
    """,
    "a thread pool is still busy": """
        from concurrent.futures import ThreadPoolExecutor
        site, counter = open_counter()
        ThreadPoolExecutor(2).map(lambda _: count(counter, 10), range(100))
    """,
    "the first event is in an exit handler": """
        site, counter = open_counter()
        atexit.register(count, counter, 1000)
    """,
    "an exit handler runs after ours": """
        atexit.register(lambda: count(counter, 400))
        site, counter = open_counter(state_dir="state")
        count(counter, 600)
    """,
    "an exit handler imports the package": """
        atexit.register(lambda: count(open_counter()[1], 1000))
    """,
}

# Prints how long after the script's last line each message was logged.
TIMED = """
    import logging
    class Clock(logging.Handler):
        def emit(self, record):
            print(f"{time.monotonic() - ended:.3f} {record.getMessage()}", flush=True)
    ended = 0
    logging.getLogger("tallywire").addHandler(Clock())
    atexit.register(lambda: counters[0].inc(7))
    sites, counters = zip(*[open_counter(os.environ["TARGET"]) for _ in range(3)])
"""


@pytest.mark.parametrize("script", SCRIPTS)
def test_a_script_that_ends_loses_nothing(host, script):
    host.run(SCRIPTS[script])
    host.assert_total(1_000)


def test_a_script_that_fails_loses_nothing(host):
    host.finish(host.start("count(open_counter()[1], 1000); 1 / 0"), status=1)
    host.assert_total(1_000)


def test_a_script_that_is_interrupted_or_exits_on_sigterm_loses_nothing(host):
    script = """
        signal.signal(signal.SIGINT, signal.default_int_handler)
        signal.signal(signal.SIGTERM, lambda *_: sys.exit())
        count(open_counter()[1], 1000)
        signal.raise_signal(signal.{})
    """
    host.finish(host.start(script.format("SIGINT")), status=-signal.SIGINT)
    host.run(script.format("SIGTERM"))
    host.assert_total(2_000)


def test_a_daemon_thread_that_never_stops_does_not_hold_up_the_exit(host):
    process = host.start("""
        site, counter = open_counter()
        count(counter, 1000)
        def work():
            while True:
                count(counter, 100)
                time.sleep(0.001)
        start(work, daemon=True)
        class Last:  # Gives that thread the time to connect again after the last goodbye.
            def __del__(self):
                time.sleep(0.3)
        atexit.register(id, Last())
    """)
    assert "Traceback" not in host.finish(process)[1]
    reading = host.coordinator.reading(host.name, exact=True)
    assert reading.exact and reading.sites == 0 and reading.estimate >= 1_000


def test_a_site_without_events_never_connects(host):
    host.run("open_counter()[0].close(); open_counter()", ADDRESS=free_address())


def assert_gave_up_in_time(output, missing):
    warnings = re.findall(r"(?m)^([\d.]+) .*?(\d+) events (?:were not deliv|may be miss)", output)
    assert [int(events) for _, events in warnings] == [missing] * 3 + [7]
    assert float(warnings[-1][0]) <= 2


def test_exit_without_a_coordinator_takes_two_seconds_at_most_for_all_sites(host):
    script = f"""{TIMED}
    for counter in counters:
        count(counter, 123)
    ended = time.monotonic()
    """
    assert_gave_up_in_time(host.run(script, TARGET=free_address()), 123)


def test_exit_with_a_frozen_coordinator_takes_two_seconds_at_most_for_all_sites(host, processes):
    coordinator = processes.coordinator()
    script = f"""{TIMED}
    for site, counter in zip(sites, counters):
        count(counter, 5)
        assert site.flush(60)
    tell_and_wait()
    for counter in counters:
        count(counter, 100)
    ended = time.monotonic()
    """
    process = host.start(script, TARGET=coordinator.address)
    await_word(process)
    coordinator.wait_for_total(15, host.name)
    coordinator.signal(signal.SIGSTOP)
    assert_gave_up_in_time(host.finish(process)[0], 100)


def test_a_goodbye_without_an_answer_is_reported_though_every_event_was_sent(processes, caplog):
    coordinator = processes.coordinator()
    agent = Agent(AgentOptions(Addresses.parse(coordinator.address)))
    agent.start()
    agent.count({"events": 5})
    coordinator.wait_for_total(5)
    assert agent.flush(60)
    coordinator.kill()
    assert not agent.close(patience_seconds=0.1)
    assert "the final counts were not confirmed" in caplog.text


def test_what_could_not_be_delivered_waits_in_the_state_folder(host):
    script = 'count(open_counter(state_dir="state")[1], 50)'
    _, log = host.finish(host.start(script, ADDRESS=free_address()))
    assert re.search("50 events were not delivered .* they are in the state folder", log)
    host.run('open_counter(state_dir="state")')
    host.assert_total(50)
