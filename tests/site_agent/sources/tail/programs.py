"""The real programs that move logs about."""

import shutil
import subprocess

import pytest

from tests.support.nginx import SEARCH_PATH

LOGROTATE = shutil.which("logrotate", path=SEARCH_PATH)


def run(program, *arguments):
    if not (found := shutil.which(program, path=SEARCH_PATH)):
        pytest.skip(f"needs {program}")
    subprocess.run([found, *arguments], check=True, stdin=subprocess.DEVNULL)


def logrotate(folder, log, *directives):
    """Rotates the log now. Its configuration and state go into the folder."""
    config = folder / "logrotate.conf"
    config.write_text("\n".join([f'"{log}" {{', "rotate 9", *directives, "}", ""]))
    config.chmod(0o644)
    run("logrotate", "--force", "--state", folder / "logrotate.state", config)
