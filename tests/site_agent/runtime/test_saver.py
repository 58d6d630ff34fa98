from site_agent.core.counters import SiteCore, Snapshot
from site_agent.runtime.saver import Saver
from site_agent.runtime.shared_core import SharedCore
from site_agent.runtime.store import SiteStore
from tallywire.protocols.coins import Chance


def shared(incarnation, total):
    return SharedCore(SiteCore(Snapshot(incarnation, 0, {"events": (1, total)}), "web", Chance()))


def test_only_a_real_write_ends_a_fault(tmp_path):
    store, leftover = SiteStore(tmp_path), shared("old", 5)
    saver = Saver(store, shared("live", 7))
    assert saver.save()
    assert saver.save_leftover(leftover)
    with store.folder.reading() as db:
        db.execute("PRAGMA query_only = ON")
        saver.drop("old")
        assert saver.save_leftover(leftover)
        assert not saver.save()
        assert saver.fault
        db.execute("PRAGMA query_only = OFF")
    assert saver.save()
    assert saver.fault is None

    assert saver.close(delivered=True)
    store = SiteStore(tmp_path)
    store.folder.close()
    assert store.leftovers == [Snapshot("old", 0, {"events": (1, 5)})]
