from site_agent.core.incarnation import Incarnation, Snapshot
from site_agent.core.site import SiteCore
from site_agent.core.stream import LinkSettings
from site_agent.runtime.saver import Saver
from site_agent.runtime.shared_core import SharedCore
from site_agent.runtime.store import SiteStore
from tallywire.protocols.coins import Chance

OLD = Snapshot("old", 0, {"events": (1, 5)})


def test_only_a_real_write_ends_a_fault(tmp_path):
    core = SiteCore(Snapshot("live", 0, {"events": (1, 7)}), LinkSettings("web"), Chance())
    store, leftover = SiteStore(tmp_path), Incarnation(OLD, has_ended=True)
    saver = Saver(store, SharedCore(core))
    assert saver.save(core.live)
    assert saver.save(leftover)
    with store.folder.reading() as db:
        db.execute("PRAGMA query_only = ON")
        leftover.handed_in = True
        assert not saver.save(leftover)
        assert not saver.save(core.live)
        assert saver.fault
        db.execute("PRAGMA query_only = OFF")
    assert saver.save(core.live)
    assert saver.fault is None

    core.live.handed_in = True
    assert saver.close()
    store = SiteStore(tmp_path)
    store.folder.close()
    assert store.leftovers == [OLD]
