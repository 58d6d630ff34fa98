"""The programs that `make tools` installs."""

import shutil

import pytest

from tests.support.processes import ROOT


def tool(name):
    """Its path, or skips the test. One on PATH would not do, as it may be of any age."""
    if path := shutil.which(name, path=ROOT / "build/tools/bin"):
        return path
    pytest.skip(f"needs {name} from `make tools`")
