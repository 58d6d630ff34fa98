"""Sites and clients in processes that gevent or eventlet has patched."""

import pytest

PATCHES = {
    "gevent": "from gevent import monkey; monkey.patch_all()",
    "eventlet": "import eventlet; eventlet.monkey_patch()",
}
STEPS = ["import tallywire.client, site_agent.embed.site", "site, counter = open_counter()"]
STEPS += ["counter.inc(0); await_stream(site)"]
MOMENTS = {"first": 0, "after the import": 1, "with a site": 2, "with a stream open": 3}

READ = """
from tallywire import Client, UnknownCounterError
client = Client(ADDRESS)
for thread in [start(count, counter, 25_000) for _ in range(4)]:
    thread.join()
began = time.monotonic()
assert site.flush(60) and time.monotonic() - began < 30
counter.inc()
# The site has to answer while the client waits, or these are not exact.
readings = []
for thread in [start(lambda: readings.append(client.get(NAME, exact=True))) for _ in range(3)]:
    thread.join()
counter.inc()
readings += [reading for reading in client.list(exact=True) if reading.counter == NAME]
print([(reading.estimate, reading.exact) for reading in readings])

threading.Timer(0.05, site.counter(NAME + ".late").inc).start()
assert any(reading.estimate == 1 for reading in client.watch(NAME + ".late"))
try:
    client.get("no such counter")
except UnknownCounterError:
    counter.inc()
client.close()
"""


def assert_counts_and_reads(host, steps):
    output, log = host.finish(host.start("\n".join([*steps, READ])))
    assert output == f"{[(100_001, True)] * 3 + [(100_002, True)]}\n"
    assert "Traceback" not in log and "tallywire" not in log and "coordinator" not in log
    host.assert_total(100_003)


@pytest.mark.parametrize("moment", MOMENTS)
@pytest.mark.parametrize("library", PATCHES)
def test_a_process_counts_and_reads_exactly_whenever_it_is_patched(host, library, moment):
    at = MOMENTS[moment]
    assert_counts_and_reads(host, [*STEPS[:at], PATCHES[library], *STEPS[at:]])


def test_an_application_that_has_told_grpcio_of_gevent(host):
    told = "import grpc.experimental.gevent as support; support.init_gevent()"
    assert_counts_and_reads(host, [PATCHES["gevent"], told, *STEPS])


@pytest.mark.parametrize("library", PATCHES)
def test_children_of_a_patched_process_count_for_themselves(host, library):
    script = f"""
        {PATCHES[library]}
        site, counter = open_counter()
        count(counter, 5)
        await_stream(site)
        join(*[fork(lambda: (count(counter, 100), os._exit(0))) for _ in range(2)])
        counter.inc()
    """
    assert "Traceback" not in host.finish(host.start(script))[1]
    host.assert_total(206)


def test_the_link_outlives_the_killing_of_every_greenlet(host):
    process = host.start(f"""
        {PATCHES["gevent"]}
        import gc, gevent
        site, counter = open_counter()
        count(counter, 5)
        await_stream(site)
        gevent.killall([each for each in gc.get_objects() if isinstance(each, gevent.Greenlet)])
        count(counter, 5)
        assert site.flush(60)
    """)
    assert "was ended by GreenletExit" in host.finish(process)[1]
    host.assert_total(10)
