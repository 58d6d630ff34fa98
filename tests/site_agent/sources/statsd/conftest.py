import pytest


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    """The path of a Unix socket must be short, so these are relative."""
    monkeypatch.chdir(tmp_path)
