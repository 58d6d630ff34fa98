"""Connecting to PostgreSQL, and its schema. For PgBouncer's sake, nothing relies on a session."""

import asyncio
import json
import random
import re
from importlib import resources
from typing import Any, Self

from coordinator.core.leases import LEASE_SECONDS, Beat, Lease, Roll
from coordinator.core.records import StoreUnavailableError
from tallywire.errors import TallywireError, UsageError
from tallywire.names import printable

try:
    import asyncpg
except ImportError:
    raise UsageError(
        "a database needs the package asyncpg; run pip install 'tallywire[postgres]'"
    ) from None

MIGRATIONS = ("schema_1.sql",)
MAX_CONNECTIONS = 4  # For the shards' stores. The leases have one to themselves.
CONNECT_SECONDS = 5.0
SET_UP_SECONDS = 60.0
BEAT_SECONDS = 2.0
_SET_UP_TRIES = 10

# Stricter than asyncpg, which would take the pieces of a password with a bare @, /, ? or & for a
# host, a database or a parameter. Those show in errors, and a host's name goes to the resolver.
_URL = re.compile(
    r"""postgres(ql)?://
    ([^@/?\#]*@)?
    (?P<place>[^@?\#=]*)
    (\?
        ((?!(ssl)?password=)\w+=((?!password=)[^@&\#])*(&|$))*
        ((ssl)?password=[^@&\#]*
            (&(ssl(mode|cert|key|rootcert|crl|password|negotiation)|password|host|port|user|dbname
                |application_name|target_session_attrs|options)=[^@&\#]*)*
        )?
    )?""",
    re.VERBOSE,
)
_UNREADABLE = (
    "the database's URL cannot be read; write postgresql://USER@HOST:PORT/NAME, with the password "
    "in PGPASSWORD, and percent-encode any other @, /, ?, & or #"
)

_FAULTS = (OSError, TimeoutError, asyncpg.PostgresError, asyncpg.InterfaceError)
_FAULTS += (asyncpg.InternalClientError,)  # type: ignore[assignment]
_RACES = (
    asyncpg.UniqueViolationError,
    asyncpg.DuplicateSchemaError,
    asyncpg.DuplicateTableError,
    asyncpg.DuplicateObjectError,
)
# Trying again will not help.
_REFUSALS = (
    asyncpg.InvalidAuthorizationSpecificationError,
    asyncpg.InvalidCatalogNameError,
    asyncpg.InsufficientPrivilegeError,
    asyncpg.UndefinedObjectError,  # A parameter in the URL that the server does not know.
)


def shown(url: str) -> str:
    """Without the user, the password and the parameters."""
    match = _URL.fullmatch(url)
    return printable(match["place"][:200]) if match else "an unreadable URL"


class Connections:
    """A few, which are made when they are needed. One that has failed is never used again."""

    def __init__(self, url: str, most: int) -> None:
        self.name = f"the database at {shown(url)}"
        self._url = url
        self._idle: list[Any] = []
        self._places = asyncio.Semaphore(most)

    async def call(self, work: Any, timeout_seconds: float) -> Any:
        """Gives `work` a connection. Raises StoreUnavailableError."""
        connection = None
        try:
            async with asyncio.timeout(timeout_seconds), self._places:
                self._idle = [each for each in self._idle if not each.is_closed()]
                connection = self._idle.pop() if self._idle else await self._connect()
                result = await work(connection)
                self._idle.append(connection)
                connection = None
                return result
        except _FAULTS as error:
            raise self._explained(error, timeout_seconds) from None
        finally:
            if connection is not None:
                connection.terminate()

    def close(self) -> None:
        while self._idle:
            self._idle.pop().terminate()

    async def _connect(self) -> Any:
        try:
            # Prepared statements with names would be a session's state.
            return await asyncpg.connect(self._url, statement_cache_size=0, timeout=CONNECT_SECONDS)
        except (ValueError, IndexError, OverflowError, asyncpg.ClientConfigurationError):
            # Its text may hold a part of the password.
            raise UsageError(_UNREADABLE) from None

    def _explained(self, error: Exception, seconds: float) -> StoreUnavailableError:
        cause = printable(str(getattr(error, "strerror", None) or error)[:300]) or "it hung up"
        if isinstance(error, TimeoutError):
            cause = f"it has not answered for {seconds:g} seconds"
        elif isinstance(error, ConnectionRefusedError) or "Connect call failed" in str(error):
            cause = "connection refused"
        elif isinstance(error, FileNotFoundError):
            cause = "a certificate, key or socket that its URL names is missing"
        kind = RefusedError if isinstance(error, _REFUSALS) else StoreUnavailableError
        return kind(f"cannot use {self.name}: {cause}")


class RefusedError(StoreUnavailableError):
    """The database is there, and will not have this user."""


class Database:
    def __init__(self, url: str) -> None:
        if not _URL.fullmatch(url):
            raise UsageError(_UNREADABLE)
        self.shards = 0
        self.connections = Connections(url, MAX_CONNECTIONS)
        self.name = self.connections.name
        self._for_leases = Connections(url, 1)

    async def set_up(self, shards: int | None) -> Self:
        """Creates or migrates the schema. `shards` is None for as many as it has, or else one."""
        await self.connections.call(lambda c: self.set_up_through(c, shards or 1), SET_UP_SECONDS)
        if shards not in (None, self.shards):
            raise UsageError(
                f"{self.name} has {self.shards} shards, not {shards}; drop --shards, or move the "
                "state to a new database with `tallywire migrate`"
            )
        return self

    async def version(self, connection: Any) -> int:
        """0 if there is no schema. Raises TallywireError if it is a newer one."""
        if not await connection.fetchval("SELECT to_regclass('tallywire.format') IS NOT NULL"):
            return 0
        version, self.shards = await connection.fetchrow("SELECT * FROM tallywire.format")
        if version > len(MIGRATIONS):
            raise TallywireError(
                f"{self.name} is from a newer version (format {version}, and this one reads "
                f"{len(MIGRATIONS)}); upgrade Tallywire"
            )
        return int(version)

    async def beat(self, me: str, address: str, beat: Beat) -> Roll:
        query = "CALL tallywire.commit_beat($1, $2, $3, $4)"
        arguments = (me, address, LEASE_SECONDS, json.dumps(beat._asdict()))
        answer = await self._for_leases.call(lambda c: c.fetchval(query, *arguments), BEAT_SECONDS)
        addresses, leases = json.loads(answer)
        if len(leases) != self.shards:
            raise TallywireError(
                f"{self.name} has been replaced by one with {len(leases)} shards, not "
                f"{self.shards}; start this coordinator again"
            )
        return Roll(addresses or {}, [Lease(owner or "", epoch) for owner, epoch in leases])

    def close(self) -> None:
        self.connections.close()
        self._for_leases.close()

    async def set_up_through(self, connection: Any, shards: int) -> None:
        if (encoding := await connection.fetchval("SHOW server_encoding")) != "UTF8":
            raise TallywireError(f"{self.name} has the encoding {encoding}; create it with UTF8")
        for tries_left in reversed(range(_SET_UP_TRIES)):
            try:
                while await self.version(connection) < len(MIGRATIONS):
                    await self._migrate(connection, shards)
                return
            except _RACES:
                # Another coordinator is creating it too.
                if not tries_left:
                    raise
                await asyncio.sleep(random.uniform(0.02, 0.2))

    async def _migrate(self, connection: Any, shards: int) -> None:
        """By one version."""
        async with connection.transaction():
            await connection.execute("SET LOCAL idle_in_transaction_session_timeout = '10s'")
            if await self.version(connection):
                await connection.execute("LOCK TABLE tallywire.format IN EXCLUSIVE MODE")
            else:
                # A user who has been given the schema may not have the right to create one.
                if await connection.fetchval("SELECT to_regnamespace('tallywire') IS NULL"):
                    await connection.execute("CREATE SCHEMA tallywire")
                await connection.execute(
                    "CREATE TABLE tallywire.format (version int NOT NULL, shards int NOT NULL);"
                    f"INSERT INTO tallywire.format VALUES (0, {shards:d})"
                )
            if (version := await self.version(connection)) == len(MIGRATIONS):
                return
            script = resources.files("coordinator.storage.postgres") / MIGRATIONS[version]
            await connection.execute(script.read_text())
            await connection.execute("UPDATE tallywire.format SET version = version + 1")
            for table in ("leases", "states") if version == 0 else ():
                numbers = f"generate_series(0, {shards - 1:d})"
                await connection.execute(f"INSERT INTO tallywire.{table} (shard) SELECT {numbers}")
