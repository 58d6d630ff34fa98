"""Quotas under asyncio, across forks, among green threads, and in the example service."""

import asyncio
import subprocess
import sys
import textwrap
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest

from tallywire import Client
from tests.site_agent.embed.test_docs import run_examples
from tests.support.faults import Network
from tests.support.nginx import await_listener
from tests.support.processes import ROOT, Parent, eventually, free_address
from tests.support.quotas import PATIENT, drain, passed, read_quota, stay_within_one

OPEN = """
from tallywire import Site
site = Site(ADDRESS)
quota = site.quota(NAME, 1_000, timeout=60)

def take(times):
    return sum(bool(quota.take()) for _ in range(times))
"""


def test_tasks_get_exactly_the_limit(sites, name):
    async def flood(site):
        narrow, wide = (site.quota(f"{name}{n}", n, timeout=PATIENT) for n in (300, 500))
        both = await asyncio.gather(*(site.take_all_async([narrow, wide]) for _ in range(400)))
        return passed(both), passed(await asyncio.gather(*(wide.take_async() for _ in range(400))))

    assert asyncio.run(flood(*sites(1))) == (300, 200)


def test_a_task_that_waits_holds_up_no_other_and_costs_nothing_if_cancelled(
    sites, coordinator, name
):
    async def cancel(request):
        task = asyncio.create_task(request)
        await asyncio.sleep(0.05)
        assert task.cancel()
        with pytest.raises(asyncio.CancelledError):
            await task

    with Network(coordinator.address) as network:
        (site,), (other,) = sites(1, network.address), sites(1)
        first, second = (site.quota(name + suffix, 100, timeout=PATIENT) for suffix in "12")
        assert first.take()
        network.cut()
        asyncio.run(cancel(second.take_async(40)))
        asyncio.run(cancel(site.take_all_async([first, second])))
        network.heal()
        assert site.flush(PATIENT)
        assert [drain(other.quota(name + s, 100, timeout=PATIENT)) for s in "12"] == [99, 100]
        site.close()


def test_a_task_that_is_cancelled_after_it_was_allowed_gives_that_back(sites, coordinator, name):
    async def cancel_late(quota, network):
        network.cut()
        task = asyncio.create_task(quota.take_async(40))
        await asyncio.sleep(0)
        network.heal()
        # This holds up the loop, so the task cannot hear of its decision.
        eventually(lambda: [each.used for each in client.quotas(name)] == [40])
        assert task.cancel()
        await asyncio.wait([task])

    with Network(coordinator.address) as network, Client(coordinator.address) as client:
        (site,) = sites(1, network.address)
        quota = site.quota(name, 100, timeout=PATIENT)
        asyncio.run(cancel_late(quota, network))
        assert drain(quota) == 100
        site.close()


def test_children_inherit_no_allowance_and_cannot_settle_for_their_parent(host):
    script = """
        reservation = quota.take(100)

        def work():
            reservation.settle(0)
            os.write(1, b"%d " % take(400))

        join(*[fork(work) for _ in range(3)])
        print(take(400))
    """
    assert sum(map(int, host.run(OPEN + textwrap.dedent(script)).split())) == 900
    assert read_quota(host.coordinator, host.name).used == 1_000


@pytest.mark.parametrize("is_patched_first", [True, False])
def test_greenlets_get_exactly_the_limit(host, is_patched_first):
    patch, begin = "from gevent import monkey; monkey.patch_all()", OPEN + "assert quota.take()"
    flood = (
        "import gevent\nprint(sum(g.get() for g in [gevent.spawn(take, 30) for _ in range(50)]))"
    )
    steps = [patch, begin] if is_patched_first else [begin, patch]
    output, log = host.finish(host.start("\n".join([*steps, flood])))
    assert (output, "Traceback" in log) == ("999\n", False)


def test_the_example_gives_each_tenant_its_day_across_recycled_workers(
    coordinator, processes, tmp_path
):
    stay_within_one(86_400)
    address = free_address()
    command = f"gunicorn examples.tenant_quota:app -b {address} -w 3 --preload --max-requests 60"
    server = processes.start(
        [sys.executable, "-m", *command.split()],
        Parent,
        env={"TALLYWIRE_COORDINATOR": coordinator.address, "HOME": str(tmp_path)},
        cwd=ROOT,
        stdout=subprocess.DEVNULL,
    )
    await_listener(server, address)
    with httpx.Client(timeout=PATIENT, trust_env=False) as http, ThreadPoolExecutor(6) as clients:

        def get(tenant):
            return http.get(f"http://{address}", headers={"X-Tenant": tenant})

        answers = list(clients.map(get, ["initech", "acme"] * 150))
        assert get("nobody").status_code == 403
    assert server.stop() == 0 and "Traceback" not in server.log
    assert sorted(answer.status_code for answer in answers[::2]) == [200] * 100 + [429] * 50
    assert {answer.status_code for answer in answers[1::2]} == {200}
    assert len({answer.text for answer in answers[1::2]}) > 3
    assert 0 < int(answers[-2].headers["Retry-After"]) <= 86_400
    reading = read_quota(coordinator, "requests", tenant="acme")
    assert (reading.limit, reading.used, reading.held) == (1_000, 150, 0)


def test_the_examples_in_the_docs_print_what_they_say(host):
    stay_within_one(86_400)
    assert run_examples("quotas.md", host, host.coordinator) == 4
