"""A flag that is clear in a forked child, even if the fork ran none of Python's hooks."""

import mmap
import os
import sys

_MADV_WIPEONFORK = 18  # Linux has it from 4.14, and Python has no name for it.
_NO_ADVICE = -1


class PidFlag:
    """Costs a system call for each look, which on some virtual machines takes a microsecond."""

    def __init__(self) -> None:
        self._set_in: int | None = None

    def __getitem__(self, index: int) -> int:
        return self._set_in == os.getpid()

    def __setitem__(self, index: int, value: int) -> None:
        self._set_in = os.getpid() if value else None


def process_flag() -> mmap.mmap | PidFlag:
    """Its item 0 is the flag. Where it can be, it is a page that the kernel zeroes in a child."""
    if sys.platform == "linux":
        try:
            page = mmap.mmap(-1, mmap.PAGESIZE, flags=mmap.MAP_PRIVATE)
        except OSError:
            return PidFlag()
        # Some emulators accept any advice, and follow none.
        if _is_accepted(page, _MADV_WIPEONFORK) and not _is_accepted(page, _NO_ADVICE):
            return page
    return PidFlag()


def _is_accepted(page: mmap.mmap, advice: int) -> bool:
    try:
        page.madvise(advice)
    except OSError:
        return False
    return True
