import json
from urllib.parse import quote

import pytest

from tallywire import Client, Site
from tests.support.faults import assert_refused, request, visit
from tests.support.processes import free_address, tallywire

NAMES = [
    'a"} 1 # {b="',
    "back\\slash\\n",
    "'); DROP TABLE counters; --",
    "<script>alert(1)</script>",
    "%s %d {0} {name} $HOME",
    "a/b/../c?d=e#f",
    "/",
    "..",
    "%2F%zz+",
    " spaces ",
    "[bold red]",
    "--json",
    "007",
    "7",
    "1e3",
    "Größe 事件 🎉",
    "é" * 100,
]
TOTALS = {name: number for number, name in enumerate(NAMES, start=1)}


def test_names_stay_text_everywhere(processes, tmp_path):
    folder = ("--state-dir", tmp_path / "coordinator")
    # With nobody to tell, the names have to pass through the site's folder too.
    visit(free_address(), TOTALS, patience_seconds=0, state_dir=tmp_path / "site")
    coordinator = processes.coordinator(*folder)
    visit(coordinator.address, {}, state_dir=tmp_path / "site")
    coordinator.kill()
    coordinator = processes.coordinator(*folder)

    coordinator.wait_until_sure()
    samples = [sample for sample in coordinator.samples() if sample.name == "tallywire_estimate"]
    assert {sample.labels["counter"]: sample.value for sample in samples} == TOTALS
    listed = json.loads(request(coordinator.http, "/v1/counters")[1])
    assert {reading["counter"]: reading["estimate"] for reading in listed} == TOTALS
    for reading in listed:
        path = "/v1/counters/" + quote(reading["counter"], safe="")
        assert json.loads(request(coordinator.http, path)[1]) == reading
    assert request(coordinator.http, "/v1/counters/%1B%5B2J")[0] == 400
    assert request(coordinator.http, "/v1/counters/absent")[0] == 404

    where = {"TALLYWIRE_COORDINATOR": coordinator.address}
    lines = tallywire("get", env=where).stdout.splitlines()
    assert lines == [f"{name}  {TOTALS[name]}  (exact; 0 sites)" for name in sorted(NAMES)]
    narrow = tallywire(
        "get", "--", NAMES[-2], env=where | {"PYTHONIOENCODING": "latin-1"}, encoding="latin-1"
    )
    assert narrow.stdout.startswith("Größe \\u4e8b\\u4ef6 \\U0001f389  16")
    assert_refused(tallywire("get", "\x1b[2J\nforged", env=where), 2, r"'\x1b[2J\nforged'")

    with Client(coordinator.address) as client:
        for name in NAMES[:-1]:
            client.delete(name)
        assert [reading.counter for reading in client.list()] == NAMES[-1:]


@pytest.mark.parametrize("name", ["", "a\nb", "\x1b[2J", "\u202egnp.exe", "\udcff", "é" * 101])
def test_what_is_not_printable_text_of_200_bytes_is_no_name(name):
    with Client(free_address()) as client, Site(free_address()) as site:
        for call in (client.get, client.delete, site.counter):
            with pytest.raises(ValueError, match="printable text of up to 200 bytes") as refusal:
                call(name)
            assert str(refusal.value).isprintable()
