"""What PostgreSQL adds to the contract: epochs, a schema that all share, and a password."""

import asyncio
import contextlib
import traceback
from urllib.parse import quote

import pytest

from coordinator.core.leases import Beat, Lease
from coordinator.core.records import CounterRecord, DeposedError, Labelled, Records
from coordinator.storage.postgres.database import Database, RefusedError
from coordinator.storage.postgres.store import PostgresStore
from tallywire.errors import TallywireError, UsageError
from tests.support.faults import assert_refused
from tests.support.postgres import PASSWORD
from tests.support.processes import eventually, free_address, tallywire

EXPIRE = "UPDATE tallywire.leases SET expires = '-infinity'"
SYNC = b"S\0\0\0\4"  # The message that ends a request.


@pytest.fixture
def run():
    with asyncio.Runner() as runner:
        yield runner.run


@pytest.fixture
def connect(run):
    with contextlib.ExitStack() as stack:
        stack.callback(lambda: run(asyncio.sleep(0)))
        yield lambda url: stack.enter_context(contextlib.closing(Database(url)))


@pytest.fixture(params=["directly", "pgbouncer"])
def url(request, postgres):
    url = postgres.new_database()
    way = postgres.pooled if request.param == "pgbouncer" else contextlib.nullcontext
    with way(url) as url:
        yield url


async def take(database, me, epoch):
    """The store of shard 0, if it could be taken from that epoch."""
    roll = await database.beat(me, f"{me}:1", Beat({}, {0: epoch}))
    return roll.leases[0] == Lease(me, epoch + 1) and PostgresStore(database, 0, epoch + 1)


def total(events):
    return Records(counters=[CounterRecord("events", 1, events)])


def test_an_old_epoch_and_a_late_save_change_nothing(postgres, url, run, connect):
    database = run(connect(url).set_up(None))
    old = run(take(database, "a", 0))
    for events in (1, 2):
        run(old.save(total(events), 60))
    # Another store of the epoch numbers its saves from the start, as copies on their way would be.
    late = PostgresStore(database, 0, 1)
    for _ in range(2):
        run(late.save(total(99), 60))
    assert run(old.load()) == total(2)

    postgres.run(url, "UPDATE tallywire.leases SET expires = 'infinity'")
    assert not run(take(database, "b", 1))
    postgres.run(url, EXPIRE)
    new = run(take(database, "b", 1))
    for call in (old.save(total(99), 60), old.find([], 60), old.sum_windows(Labelled("x"), [], 60)):
        with pytest.raises(DeposedError):
            run(call)
    roll = run(database.beat("a", "a:1", Beat({0: 1}, {0: 1}, {0: 1})))
    assert roll.leases[0] in (Lease("b", 2), Lease("", 2))
    assert run(new.load()) == total(2)
    run(new.save(total(3), 60))
    assert run(new.load()) == total(3)


class Freezer:
    """A relay that can keep back the end of a request, as if its sender had frozen there."""

    def __init__(self, url):
        self._url, self._port = url, url.rpartition(":")[2].partition("/")[0]
        self.mark, self.kept_bytes = None, 0
        self.frozen, self.thawed = asyncio.Event(), asyncio.Event()

    async def start(self):
        self.server = await asyncio.start_server(self._relay, "127.0.0.1", 0)
        port = self.server.sockets[0].getsockname()[1]
        return self._url.replace(f":{self._port}/", f":{port}/")

    async def _relay(self, near_reader, near):
        far_reader, far = await asyncio.open_connection("127.0.0.1", self._port)
        await asyncio.gather(self._copy(near_reader, far), self._copy(far_reader, near))

    async def _copy(self, reader, writer):
        with contextlib.closing(writer), contextlib.suppress(ConnectionError):
            while data := await reader.read(1 << 16):
                if self.mark and self.mark in data and data.endswith(SYNC):
                    writer.write(data[: -self.kept_bytes])
                    self.frozen.set()
                    await self.thawed.wait()
                    data = data[-self.kept_bytes :]
                writer.write(data)


@pytest.mark.parametrize("kept_bytes", [len(SYNC), 40], ids=["before-its-end", "half-sent"])
@pytest.mark.parametrize("call", ["save", "renewal"])
def test_an_owner_that_freezes_within_a_write_blocks_no_takeover(
    postgres, url, run, connect, call, kept_bytes
):
    relay, other = Freezer(url), run(connect(url).set_up(None))
    database = run(connect(run(relay.start())).set_up(None))
    old = run(take(database, "a", 0))
    relay.mark, relay.kept_bytes = b"{", kept_bytes

    async def freeze():
        write = (
            old.save(total(7), 60) if call == "save" else database.beat("a", "a:1", Beat({0: 1}))
        )
        writing = asyncio.create_task(write)
        await relay.frozen.wait()
        return [writing]

    [writing] = run(freeze())
    # What has arrived whole may yet be running.
    busy = "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() "
    busy += "AND backend_type = 'client backend' AND wait_event IS DISTINCT FROM 'ClientRead'"
    eventually(lambda: postgres.run(url, busy) == "1")
    postgres.run(url, f"SET lock_timeout = '5s'; {EXPIRE}")
    new = eventually(lambda: run(take(other, "b", 1)), seconds=10)
    loaded = run(new.load())
    relay.thawed.set()
    run(asyncio.wait([writing]))
    relay.server.close()
    if call == "save":
        assert loaded == (Records() if writing.exception() else total(7))
    else:
        writing.exception()
    assert run(new.load()) == loaded
    assert postgres.run(url, "SELECT owner, epoch FROM tallywire.leases") == "b|2"


def test_a_takeover_passes_over_a_save_in_progress_and_then_sees_it(postgres, run, connect):
    url = postgres.new_database()
    database = run(connect(url).set_up(None))
    old = run(take(database, "a", 0))

    async def while_a_save_is_held_up(connection):
        async with connection.transaction():
            await connection.execute("LOCK TABLE tallywire.counters")
            saving = asyncio.create_task(old.save(total(7), 60))
            while not await connection.fetchval("SELECT bool_or(NOT granted) FROM pg_locks"):
                await asyncio.sleep(0.01)
            await database.beat("a", "a:1", Beat({0: 1}))
            postgres.run(url, EXPIRE)
            assert not await take(database, "b", 1)
        await saving

    run(database.connections.call(while_a_save_is_held_up, 60))
    assert run(run(take(database, "b", 1)).load()) == total(7)


def test_a_renewal_that_was_held_up_does_not_shorten_a_later_one(postgres, run, connect):
    url = postgres.new_database()
    database = run(connect(url).set_up(None))
    run(take(database, "a", 0))
    tables = ("leases", "coordinators")
    for table in tables:
        postgres.run(url, f"UPDATE tallywire.{table} SET expires = now() + interval '1 hour'")
    run(database.beat("a", "a:1", Beat({0: 1})))
    for table in tables:
        query = f"SELECT expires > now() + interval '50 minutes' FROM tallywire.{table}"
        assert postgres.run(url, query) == "t", table


def test_several_create_the_schema_at_once_and_agree_on_the_shards(postgres, url, run, connect):
    async def together():
        set_ups = [connect(url).set_up(shards) for shards in (2, 3, 2, 3, 2, 3)]
        return await asyncio.gather(*set_ups, return_exceptions=True)

    results = run(together())
    shards = run(connect(url).set_up(None)).shards
    assert postgres.run(url, "SELECT count(*) FROM tallywire.leases") == str(shards)
    assert [type(each) for each in results[shards - 2 :: 2]] == [Database] * 3
    assert all(f"has {shards} shards" in str(each) for each in results[3 - shards :: 2])


def test_a_coordinator_refuses_what_it_cannot_use_and_keeps_the_password(postgres, run, connect):
    url = postgres.new_database()
    run(connect(url).set_up(2))

    def assert_ends(status, phrase, url, *flags):
        flags = ["--listen", "127.0.0.1:0", "--http", "127.0.0.1:0", *flags]
        result = tallywire("coordinator", *flags, env={"TALLYWIRE_DATABASE": url}, timeout=60)
        assert_refused(result, status, phrase)
        assert PASSWORD not in result.stderr

    assert_ends(2, "has 2 shards, not 3", url, "--shards", 3)
    assert_ends(1, "authentication failed", url.replace(PASSWORD, PASSWORD * 2))
    assert_ends(1, 'parameter "connect_timeout"', f"{url}?connect_timeout=10")
    postgres.run(url, "UPDATE tallywire.format SET version = 1000")
    assert_ends(1, "newer version", url)
    assert postgres.run(url, "SELECT version FROM tallywire.format") == "1000"


def test_a_database_that_is_replaced_by_one_with_other_shards_is_not_used(
    postgres, url, run, connect
):
    running = run(connect(url).set_up(2))
    postgres.run(url, "DROP SCHEMA tallywire CASCADE")
    run(connect(url).set_up(3))
    with pytest.raises(TallywireError, match="with 3 shards, not 2"):
        run(running.beat("a", "a:1", Beat()))


def test_a_database_is_not_taken_for_a_folder(tmp_path):
    url = f"postgresql://tallywire:{PASSWORD}@127.0.0.1/name"
    for command in (
        ["coordinator", "--listen", "127.0.0.1:0", "--http", "127.0.0.1:0", "--state-dir", url],
        ["migrate", "--to", "new", "--from", url.replace("//", "/")],
        ["migrate", "--from", "old", "--to", f"port=5432 password={PASSWORD}"],
    ):
        result = tallywire(*command, cwd=tmp_path, timeout=60)
        assert_refused(result, 2, "looks like a database")
        assert PASSWORD not in result.stderr and not any(tmp_path.iterdir())


def test_no_error_shows_a_piece_of_the_password(postgres, run, connect):
    marks = [*"@/?#&=:%[], ;\\'\"\n\0é℀\udcff", "password=", "?password=", "/x?y=", "&a=", "://"]
    forms = [
        "postgresql://tallywire:{password}@{place}/postgres",
        "postgresql://{place}/postgres?user=tallywire&password={password}",
        "postgresql://tallywire@{place}/postgres?password={password}&sslmode=disable",
        "postgresql://tallywire@{place}/postgres&password={password}",
        "postgresql://{place}/postgres?user=tallywire;password={password}",
        "postgresq://tallywire:{password}@{place}/postgres",
        "user=tallywire password={password}",
    ]
    for place in (f"127.0.0.1:{postgres.port}", free_address()):
        for form in forms:
            for mark in marks:
                url = form.format(place=place, password=f"HEAD{mark}TAIL")
                with pytest.raises(TallywireError) as caught:
                    run(connect(url).set_up(None))
                told = "".join(traceback.format_exception(caught.value, limit=0)).upper()
                assert "HEAD" not in told and "TAIL" not in told, ascii(url)


def test_any_password_works_if_it_is_encoded_or_in_the_environment(
    postgres, run, connect, monkeypatch
):
    password, name = "a@b/c?d#e&f=g%h password=", postgres.new_database().rpartition("/")[2]
    postgres.run(name, f"CREATE USER odd SUPERUSER PASSWORD '{password}'")
    place, encoded = f"127.0.0.1:{postgres.port}/{name}", quote(password, safe="")
    for url in (f"odd:{encoded}@{place}", f"{place}?password={encoded}&user=odd&sslmode=disable"):
        assert run(connect(f"postgresql://{url}").set_up(1)).name == f"the database at {place}"
    with pytest.raises(UsageError, match="percent-encode"):
        connect(f"postgresql://odd:{password}@{place}")
    monkeypatch.setenv("PGPASSWORD", password)
    run(connect(f"postgres://odd@{place}").set_up(1))
    with pytest.raises(RefusedError, match="does not exist"):
        run(connect(f"postgres://odd@{place}_not").set_up(1))


def test_a_url_in_the_wrong_place_is_quoted_without_its_password():
    url = f"postgresql://tallywire:{PASSWORD}@127.0.0.1/name"
    for command in (["coordinator", url], ["status", "--coordinator", url]):
        result = tallywire(*command)
        assert_refused(result, 2, "postgresql://tallywire:")
        assert PASSWORD not in result.stderr
