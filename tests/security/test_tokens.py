import asyncio
import base64
import socket
from types import SimpleNamespace
from urllib.parse import urlsplit

import pytest

from tallywire import AsyncClient, Client, TallywireError
from tallywire.cli import tallywire as command_group
from tests.support.faults import ANY_PORT, assert_refused, fed_site, request
from tests.support.peers import LINK, PACKAGE, status_of
from tests.support.processes import tallywire

WRITE, READ, WRONG = "w-Zk3/9q.Lm+secret", "r-Hd7:2x secret", "x-Pn5-secret"
DENIED = {"UNAUTHENTICATED", "PERMISSION_DENIED"}


@pytest.fixture(scope="module")
def cluster(module_processes, tmp_path_factory):
    folder = tmp_path_factory.mktemp("tokens")
    files = {token: folder / str(number) for number, token in enumerate((WRITE, READ, WRONG))}
    for token, file in files.items():
        file.write_text(token + "\n")
    flags = ("--token-file", files[WRITE], "--read-token-file", files[READ])
    coordinator = module_processes.coordinator("--lab", *flags)
    listeners = ("--http", ANY_PORT, "--lab-listen", ANY_PORT)
    site = fed_site(module_processes, coordinator, *flags, *listeners, events=12)
    coordinator.wait_for_total(12, token=READ)
    yield SimpleNamespace(coordinator=coordinator, site=site, files=files)
    assert "secret" not in coordinator.log + site.log


def basic(password):
    return "Basic " + base64.b64encode(f"anyone:{password}".encode()).decode()


@pytest.mark.parametrize(
    ("method", "allowed"),
    [
        ("/grpc.health.v1.Health/Check", [None, WRONG, READ, WRITE]),
        ("/grpc.reflection.v1alpha.ServerReflection/ServerReflectionInfo", [READ, WRITE]),
        ("/grpc.reflection.v1.ServerReflection/ServerReflectionInfo", [READ, WRITE]),
        *((f"{PACKAGE}ReadService/{m}", [READ, WRITE]) for m in ("Get", "List", "Watch", "Follow")),
        (f"{PACKAGE}AdminService/Delete", [WRITE]),
        *((f"{PACKAGE}LabService/{m}", [WRITE]) for m in ("Describe", "Seed", "Observe")),
        *((f"{PACKAGE}SiteLabService/{m}", [WRITE]) for m in ("Prepare", "Inject", "Take")),
        (LINK, [WRITE]),
    ],
    ids=lambda value: value[1:] if isinstance(value, str) else len(value),
)
def test_each_call_needs_its_token(cluster, method, allowed):
    address = cluster.coordinator.address
    if "SiteLab" in method:
        address = cluster.site.wait_for_log(r"lab on (\S+)")[1]
    tokens = (None, WRONG, READ, WRITE)
    assert [t for t in tokens if status_of(address, method, token=t) not in DENIED] == allowed


def test_watching_health_needs_a_token(cluster):
    assert status_of(cluster.coordinator.address, "/grpc.health.v1.Health/Watch") in DENIED


@pytest.mark.parametrize("role", ["coordinator", "site"])
def test_http_opens_only_healthz(cluster, role):
    base = getattr(cluster, role).http
    assert request(base, "/healthz") == (200, "ok\n")
    paths = ["/", "/metrics", "/v1/counters", "/v1/counters/events", "/v1/counters/../../healthz"]
    for path in [*paths, "/healthz/../metrics", f"/metrics?token={READ[:5]}"]:
        assert request(base, path)[0] == 401, path
    for header in (f"Bearer {WRONG}", basic(WRONG), f"Bearer {READ[:-1]}", READ, "Basic \xff"):
        assert request(base, "/metrics", header)[0] == 401, header
    for header in (f"Bearer {READ}", f"bearer {WRITE}", basic(READ), basic(WRITE)):
        status, text = request(base, "/metrics", header)
        assert (status, 'counter="events"' in text) == (200, True), header


def test_no_flag_takes_a_token_itself_which_a_process_list_would_show():
    names = ("coordinator", "site", "get", "watch", "delete", "attack", "replay")
    for command in (command_group.get_command(None, name) for name in names):
        flags = {flag for option in command.params for flag in option.opts if "token" in flag}
        assert flags - {"--read-token-file"} == {"--token-file"}, command.name


def test_a_malformed_request_does_not_put_its_token_in_the_log(cluster):
    url = urlsplit(cluster.coordinator.http)
    with socket.create_connection((url.hostname, url.port)) as connection:
        connection.sendall(f"GET / HTTP/1.1\r\nAuthorization : Bearer {WRITE}\0\r\n\r\n".encode())
        assert b" 400 " in connection.recv(100)
    assert "secret" not in cluster.coordinator.log


@pytest.mark.parametrize(
    ("token", "message"),
    [(None, "a token is needed"), (WRONG, "the token is wrong"), (READ, "the read token cannot")],
)
def test_a_site_with_the_wrong_token_says_so_and_counts_nothing(cluster, processes, token, message):
    flags = ("--token-file", cluster.files[token]) if token else ()
    site = fed_site(processes, cluster.coordinator, *flags, events=5)
    site.wait_for_log(f"refused: {message}")
    assert "secret" not in site.log
    assert cluster.coordinator.log.count(f"refused a call from 127.0.0.1: {message}") >= 1
    assert cluster.coordinator.reading(exact=True, token=READ).estimate == 12


def test_the_read_token_reads_and_cannot_delete(cluster):
    address = cluster.coordinator.address
    settings = {"TALLYWIRE_COORDINATOR": address, "TALLYWIRE_TOKEN_FILE": str(cluster.files[READ])}
    assert_refused(tallywire("delete", "events", env=settings), 1, "use the write token")
    assert tallywire("get", env=settings).stdout.startswith("events  12  ")


def test_a_watcher_always_hears_that_its_token_is_wrong(cluster):
    address = cluster.coordinator.address

    async def watch_often():
        async with AsyncClient(address, token=WRONG) as client:
            for _ in range(100):  # The refusal races with the first request.
                with pytest.raises(TallywireError, match="the token is wrong"):
                    await anext(client.watch("events"))

    asyncio.run(watch_often())
    with Client(address, token=WRONG) as client, pytest.raises(TallywireError, match="is wrong"):
        next(client.watch("events"))
