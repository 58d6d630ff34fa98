"""What a Tallywire process does for itself. Nothing here runs in a host application."""

import asyncio
import contextlib
import logging
import os
import resource
import signal
import sys

MAX_OPEN_FILES = 65_536


def prepare() -> None:
    """Call it before gRPC is imported."""
    # gRPC's own log repeats our errors, in a form that only its authors can read.
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    # These processes start others only through exec, which needs no fork handlers.
    os.environ.setdefault("GRPC_ENABLE_FORK_SUPPORT", "0")
    _, hard = limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = MAX_OPEN_FILES if hard == resource.RLIM_INFINITY else min(hard, MAX_OPEN_FILES)
    with contextlib.suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(limits[0], wanted), hard))


def log_to_stderr(level: int = logging.INFO) -> None:
    logging.basicConfig(
        level=level,
        stream=sys.stderr,
        format="%(asctime)s %(levelname)s %(message)s",
        datefmt="%Y-%m-%dT%H:%M:%S",
        force=True,
    )
    # It reports every peer that hangs up in the middle of a write.
    logging.getLogger("grpc._cython.cygrpc").setLevel(logging.CRITICAL)


def stop_on_signals() -> asyncio.Event:
    stop = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    return stop
