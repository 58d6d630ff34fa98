import asyncio
import os

import pytest

from tallywire import AsyncClient, Client, Site, TallywireError
from tallywire.cli import COMMANDS
from tallywire.cli import tallywire as group
from tallywire.environment import client_arguments, find_token, site_arguments
from tests.support.faults import assert_refused
from tests.support.processes import tallywire

WRITE, READ = "sesame-write", "sesame-read"


@pytest.fixture
def export(monkeypatch):
    for name in [name for name in os.environ if name.startswith("TALLYWIRE_")]:
        monkeypatch.delenv(name)

    def export(**values):
        for name, value in values.items():
            monkeypatch.setenv(f"TALLYWIRE_{name}", str(value))

    return export


def test_a_cluster_runs_on_variables_alone(processes, export):
    tokens = {"TALLYWIRE_TOKEN": WRITE, "TALLYWIRE_READ_TOKEN": READ}
    coordinator = processes.coordinator(env=tokens)
    where = {"TALLYWIRE_COORDINATOR": coordinator.address}
    fed = tallywire("site", "--stdin", input="a\nb\n", env=where | tokens)
    export(COORDINATOR=coordinator.address, TOKEN=WRITE)
    with Site.from_env() as site:
        site.counter("events").inc(40)
    coordinator.wait_for_total(42, token=READ)

    async def read():
        async with AsyncClient.from_env() as client:
            return await client.get("events")

    assert asyncio.run(read()).estimate == 42
    with Client.from_env() as client:
        assert client.get("events").estimate == 42
    with Client.from_env(token=None) as client, pytest.raises(TallywireError, match="is needed"):
        client.get("events")
    reader = where | {"TALLYWIRE_READ_TOKEN": READ}
    assert tallywire("get", env=reader).stdout.startswith("events  42  ")
    assert_refused(tallywire("delete", "events", env=reader), 1, "use the write token")
    usage = tallywire("coordinator", "--help", env=tokens).stdout
    assert "TALLYWIRE_TOKEN" in usage
    assert "sesame" not in usage + fed.stderr + coordinator.log


@pytest.mark.parametrize("setting", ["token", "read_token"])
def test_a_file_wins_over_the_token_variable(export, tmp_path, caplog, setting):
    for name in ("given", "exported"):
        (tmp_path / name).write_text(f"sesame-{name}\n")
    variable = setting.upper()
    export(**{variable: "sesame-text\n"})
    assert find_token(setting) == "sesame-text"
    export(**{f"{variable}_FILE": tmp_path / "exported"})
    assert find_token(setting, str(tmp_path / "given")) == "sesame-given"
    assert caplog.messages == []
    assert find_token(setting) == "sesame-exported"
    assert f"TALLYWIRE_{variable} is ignored" in caplog.text
    assert "sesame" not in caplog.text


def test_a_site_gets_every_setting_and_a_client_its_own(export):
    export(COORDINATOR="a:1", NAME="n", STATE_DIR="d", COINS="fresh", MAX_COUNTERS="2k")
    export(TLS_CA="ca", TLS_CERT="cert", TLS_KEY="key", TOKEN="", READ_TOKEN=READ)
    shared = {"coordinator": "a:1", "tls_ca": "ca", "tls_cert": "cert", "tls_key": "key"}
    own = {"name": "n", "state_dir": "d", "coins": "fresh", "max_counters": 2_000}
    assert site_arguments({}) == shared | own | {"token": None}
    assert client_arguments({}) == shared | {"token": READ}


def test_a_keyword_keeps_its_variable_from_being_read(export, tmp_path):
    export(COORDINATOR="nonsense", TOKEN_FILE=tmp_path / "absent", STATE_DIR=tmp_path / "state")
    Site.from_env(coordinator="127.0.0.1:1", token="t", state_dir=None).close()
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    ("name", "value"), [("COORDINATOR", "7420"), ("MAX_COUNTERS", "1,5"), ("TOKEN", "sesame\nx")]
)
def test_a_bad_variable_is_named(export, name, value):
    export(**{name: value})
    with pytest.raises(TallywireError, match=f"^TALLYWIRE_{name}") as refusal:
        Site.from_env()
    assert "sesame" not in str(refusal.value)


def test_a_command_warns_only_of_variables_that_nothing_reads():
    values = {
        "EPSILLON": "sesame",
        "HOST": "sesame",
        "DB_PORT": "7420",
        "STRATEGY": "uniform",
        "TOKEN": "sesame",
        "EMPTY": "",
        "PORT": "tcp://10.0.0.1:7420",
        "PORT_7420_TCP_ADDR": "10.0.0.1",
        "SERVICE_HOST": "10.0.0.1",
        "COORDINATOR_SERVICE_PORT_GRPC": "7420",
    }
    done = tallywire("plan", "--sites=4", env={f"TALLYWIRE_{k}": v for k, v in values.items()})
    assert done.returncode == 0
    assert [line.partition(" WARNING ")[2] for line in done.stderr.splitlines()] == [
        "TALLYWIRE_DB_PORT is no setting, and is ignored; --help lists the settings",
        "TALLYWIRE_EPSILLON is no setting, and is ignored; did you mean TALLYWIRE_EPSILON?",
        "TALLYWIRE_HOST is no setting, and is ignored; --help lists the settings",
    ]


def test_the_library_warns_of_a_misspelling_but_of_no_commands_variable(export, caplog):
    for name in COMMANDS:
        for parameter in group.get_command(None, name).params:
            if parameter.envvar and "TOKEN" not in parameter.envvar:
                export(**{parameter.envvar.removeprefix("TALLYWIRE_"): "a:1"})
    export(TOKN="sesame")
    client_arguments({})
    assert caplog.messages == [
        "TALLYWIRE_TOKN is no setting, and is ignored; did you mean TALLYWIRE_TOKEN?"
    ]


@pytest.mark.parametrize("kind", [Site, Client, AsyncClient])
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"coordinator": None}, "an address must be text, not None; write HOST:PORT"),
        ({"coordinator": ("localhost", 7420)}, "an address must be text, not tuple"),
        ({"token": b"sesame"}, "the token must be text, not bytes$"),
        ({"tls_ca": True}, "tls_ca must be a path"),
        ({"tls_cert": "cert", "tls_key": b"sesame"}, "tls_key must be a path.* not bytes$"),
    ],
)
def test_an_argument_of_the_wrong_type_is_named(kind, arguments, message):
    with pytest.raises(TypeError, match=message):
        kind(**arguments)


def test_a_state_folder_of_the_wrong_type_is_named():
    with pytest.raises(TypeError, match="state_dir must be a path"):
        Site(state_dir=True)
