"""The package, installed away from the checkout."""

import re
import shutil
import subprocess
import sys
import sysconfig

import pytest

from tests.support.processes import ENVIRONMENT, ROOT


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, env=ENVIRONMENT, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.skipif(
    not (shutil.which("git") and (ROOT / ".git").exists()), reason="it needs git and a checkout"
)
@pytest.mark.slow
def test_the_demo_runs_from_a_wheel_built_from_git(tmp_path):
    pip = (sys.executable, "-m", "pip", "--quiet")
    run(*pip, "wheel", "--no-deps", "--no-build-isolation", "-w", tmp_path, f"git+{ROOT.as_uri()}")
    (wheel,) = tmp_path.glob("*.whl")
    venv = tmp_path / "venv"
    run(sys.executable, "-m", "venv", "--without-pip", venv)
    run(*pip, "--python", venv / "bin/python", "install", "--no-deps", wheel)
    # The dependencies are borrowed. Their folder's .pth files, and so the checkout, are not.
    (packages,) = venv.glob("lib/*/site-packages")
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    # A folder of the user's that happens to share a name with one of our packages.
    (tmp_path / "coordinator.py").write_text("raise SystemExit('shadowed')")

    where = run(
        venv / "bin/python", "-c", "import tallywire; print(tallywire.__file__)", cwd=tmp_path
    )
    assert where.startswith(str(venv))
    summary = run(venv / "bin/tallywire", "demo", "--sites", "4", cwd=tmp_path)
    assert re.search(r"hyz12 +100,000 .*\n +robust +100,000 ", summary)
