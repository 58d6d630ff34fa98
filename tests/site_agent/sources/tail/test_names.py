import pytest

from site_agent.sources.tail.names import Kin, kin, possible_logs


@pytest.mark.parametrize(
    ("name", "log", "expected"),
    [
        ("app.log.1", "app.log", Kin.ROTATED),
        ("app.log-20250301.xz", "app.log", Kin.ROTATED),
        ("syslog.2.gz", "syslog", Kin.ROTATED),
        ("app.log.bak", "app.log", Kin.BACKUP),
        ("app.log~", "app.log", Kin.BACKUP),
        ("app.log.gz", "app.log", Kin.BACKUP),
        ("app-2.log", "app.log", Kin.NUMBERED),
        ("my.app.2025-03-01.log.gz", "my.app.log", Kin.NUMBERED),
        ("app.log", "app.log", Kin.NONE),
        ("app.logs", "app.log", Kin.NONE),
        ("app-web.log", "app.log", Kin.NONE),
        ("app.log", "app.log.1", Kin.NONE),
    ],
)
def test_name_in_another_folder(name, log, expected):
    assert kin(f"/old/{name}", f"/logs/{log}") is expected
    assert (log in possible_logs(f"/old/{name}")) == (expected is not Kin.NONE)
