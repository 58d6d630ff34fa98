import asyncio

from coordinator.core.limits import Limits
from coordinator.runtime.loop import Runtime
from coordinator.storage.sqlite import SqliteStore
from tallywire.protocols.settings import Settings


def test_what_changes_during_the_last_save_is_saved_too(tmp_path):
    async def run():
        store = SqliteStore(str(tmp_path))
        runtime = await Runtime.start(Settings(), Limits(), store)
        writes = runtime.core.state.writes
        writes.put("quotas", "", [1])
        # As a sweep does, when it forgets a window while the save is out.
        asyncio.get_running_loop().call_soon(writes.put, "quotas", "", [2])
        await runtime.close()
        entries = (await store.load()).entries
        await store.close()
        return entries

    assert asyncio.run(run())["quotas", ""] == [2]
