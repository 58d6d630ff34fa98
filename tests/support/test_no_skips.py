import subprocess
import sys

from tests.support.processes import ENVIRONMENT, ROOT

TESTS = """
import pytest

@pytest.mark.skip(reason="needs nginx")
def test_marked(): ...

def test_called(): pytest.skip("needs kubectl")

def test_excused(): pytest.skip("no IPv6 loopback here")
"""


def test_a_skip_for_a_missing_program_or_module_fails_the_run(tmp_path):
    (tmp_path / "test_programs.py").write_text(TESTS)
    (tmp_path / "test_module.py").write_text("import pytest; pytest.importorskip('absent')")
    flags = ["-p", "tests.support.no_skips", "--continue-on-collection-errors"]
    env = ENVIRONMENT | {"PYTHONPATH": str(ROOT), "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    command = [sys.executable, "-m", "pytest", *flags]
    done = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True)
    assert done.returncode == 1
    assert "1 failed, 1 skipped, 2 errors" in done.stdout
    assert "needs kubectl; no test may skip in CI" in done.stdout
