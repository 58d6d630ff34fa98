import os
import subprocess
import sys

import pytest

# Forked from C, so that none of Python's hooks runs.
SCRIPT = """
import ctypes, os
from site_agent.runtime import process_flag as module
{setting}
flag = module.process_flag()
seen = [flag[0]]
flag[0] = 1
if ctypes.PyDLL(None).fork() == 0:
    inherited = flag[0]
    flag[0] = 0
    os._exit(inherited)
seen += [os.waitstatus_to_exitcode(os.wait()[1]), flag[0]]
flag[0] = 0
print(*map(int, [*seen, flag[0]]))
"""
SETTINGS = {
    "as it is": "",
    "an old kernel": "module._MADV_WIPEONFORK = 9999",
    "an emulator that accepts any advice": "module._is_accepted = lambda page, advice: True",
}


@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork")
@pytest.mark.parametrize("setting", SETTINGS)
def test_the_flag_is_clear_in_a_child_and_stays_set_in_its_parent(setting):
    script = SCRIPT.format(setting=SETTINGS[setting])
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "0 0 1 0\n"
