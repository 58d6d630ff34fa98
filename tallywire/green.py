"""Calls that block in C, in a process whose threads are those of gevent or eventlet."""

import sys
from collections.abc import Callable
from typing import Any, TypeVar

_T = TypeVar("_T")


def _native_pool() -> Any:
    """The library's own way to call a function on a real thread, if it has patched threads."""
    if (monkey := sys.modules.get("gevent.monkey")) and monkey.is_module_patched("threading"):
        return sys.modules["gevent"].get_hub().threadpool.apply
    if (patcher := sys.modules.get("eventlet.patcher")) and patcher.is_monkey_patched("thread"):
        return __import__("eventlet.tpool").tpool.execute
    return None


def has_green_threads() -> bool:
    return _native_pool() is not None


def call_natively(work: Callable[[], _T]) -> _T:
    """Lets the other green threads run meanwhile. One of them may be a site that has to answer."""

    def outcome() -> tuple[Any, Exception | None]:
        try:
            return work(), None
        except Exception as error:  # The pools would print it.
            return None, error

    result: _T
    result, error = _native_pool()(outcome)
    if error is not None:
        raise error
    return result
