import pytest

from adversary.logs import read_events
from tallywire.errors import TallywireError


@pytest.fixture
def read(tmp_path):
    """Gives the events of a file with this content."""

    def read(content, site="site", weight="bytes", **options):
        path = tmp_path / "log"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return list(read_events(path, site, weight, **options))

    return read


@pytest.fixture
def refusal(read, tmp_path):
    """Gives the error for a file with this content, from its line number on."""

    def refusal(*args, **options):
        with pytest.raises(TallywireError) as caught:
            read(*args, **options)
        message = str(caught.value)
        assert message.isprintable()
        assert message.startswith(str(tmp_path / "log"))
        return message.removeprefix(str(tmp_path / "log")).lstrip(",: ")

    return refusal
