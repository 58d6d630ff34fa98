"""Follows the process through forks and to its exit, on behalf of the embedded sites."""

import atexit
import dataclasses
import os
import sys
import threading
import weakref
from collections.abc import Callable
from time import monotonic
from typing import Any

from site_agent.core.patience import CLOSE_PATIENCE_SECONDS
from site_agent.runtime.agent import Agent, AgentOptions

# A thread that is busy for longer waits for the network or the disk, and holds no C lock.
FORK_WAIT_SECONDS = 0.25
# What is left for a later stage of the exit, once an earlier one has waited in vain.
LAST_PATIENCE_SECONDS = 0.1


class AgentSlot:
    """Holds the agent that serves a Site now. A forked child gets a new one."""

    __slots__ = ("__weakref__", "agent")

    def __init__(self, options: AgentOptions) -> None:
        _process.check_for_fork()
        self.agent = Agent(options)
        _process.open_slots[self] = None
        _process.slots.add(weakref.ref(self, _process.slots.discard))

    def start(self) -> Agent:
        _process.check_for_fork()
        agent = self.agent
        agent.start()
        return agent

    def flush(self, timeout_seconds: float) -> bool:
        _process.check_for_fork()
        if self.agent.shared.is_interrupted():
            return False  # A signal handler has cut into this thread's inc().
        return (self.start() if self.agent.in_use else self.agent).flush(timeout_seconds)

    def close(self) -> None:
        _process.check_for_fork()
        if self.agent.shared.is_interrupted():
            # A signal handler has cut into this thread's inc(), which must end first.
            threading.Thread(target=self.close, name="tallywire-close", daemon=False).start()
            return
        self.agent.close()
        _process.open_slots.pop(self, None)

    def renew(self, deferred: bool = False) -> Agent:
        """Goes on as a new site without a state folder, and returns the old agent."""
        old = self.agent
        new = Agent(dataclasses.replace(old.options, state_dir=None))
        new.deferred = deferred
        if old.shared.core.live.leaving:
            new.close()
        self.agent = new
        return old


class _AfterExitHandlers:
    """atexit drops its handlers once it has run them all, even those that came too late to run."""

    def __init__(self, action: Callable[[], None]) -> None:
        self._action = action

    def __del__(self) -> None:
        self._action()


class _Process:
    def __init__(self) -> None:
        self.open_slots: dict[AgentSlot, None] = {}
        # Closed ones too, whose lock a fork could leave locked. Not a WeakSet, as other threads
        # could change that while it is being copied.
        self.slots: set[weakref.ref[AgentSlot]] = set()
        self._pid = os.getpid()
        self._patience_seconds = CLOSE_PATIENCE_SECONDS
        self._exiting = False
        self._held_for_fork: dict[int, list[Any]] = {}  # By the thread that forks.
        self._inherited: list[Agent] = []  # Kept, since closing a database could write to it.

    def install(self) -> None:
        os.register_at_fork(
            before=self._before_fork,
            after_in_parent=self._after_fork_in_parent,
            after_in_child=self.check_for_fork,
        )
        atexit.register(self._hand_in)
        self._hand_in_after_exit_handlers()
        try:
            # As concurrent.futures does: it is the one hook that a multiprocessing worker runs
            # however it was started, before it ends through os._exit.
            threading._register_atexit(self._on_main_thread_end)  # type: ignore[attr-defined]
        except RuntimeError:
            self._on_main_thread_end()

    def check_for_fork(self) -> None:
        """Also called on first use, as some servers fork from C and run no hooks."""
        if self._pid == os.getpid():
            return
        self._pid = os.getpid()
        self._patience_seconds = CLOSE_PATIENCE_SECONDS
        self._exiting = False
        self._held_for_fork.clear()
        for reference in self.slots.copy():
            if (slot := reference()) is not None:
                inherited = slot.renew()
                inherited.abandon()
                self._inherited.append(inherited)

    def _before_fork(self) -> None:
        held = self._held_for_fork[threading.get_ident()] = []
        deadline = monotonic() + FORK_WAIT_SECONDS
        for slot in self.open_slots.copy():
            for lock in slot.agent.fork_locks():
                if lock.acquire(timeout=max(0, deadline - monotonic())):
                    held.append(lock)

    def _after_fork_in_parent(self) -> None:
        for lock in self._held_for_fork.pop(threading.get_ident(), ()):
            lock.release()

    def _on_main_thread_end(self) -> None:
        self._exiting = True
        multiprocessing = sys.modules.get("multiprocessing.process")
        if multiprocessing and multiprocessing.parent_process():
            # Since 3.12.4 a worker has exit handlers, but drops those that it inherits.
            self._hand_in_after_exit_handlers()
            # Even with no site yet, as a thread that is still running may make one.
            ender = threading.Thread(target=self._end_worker, name="tallywire-exit", daemon=False)
            try:
                ender.start()
            except RuntimeError:
                self._hand_in()

    def _end_worker(self) -> None:
        ignored = (threading.current_thread(), threading.main_thread())
        while busy := [
            thread
            for thread in threading.enumerate()
            if thread not in ignored and not thread.daemon and thread.is_alive()
        ]:
            busy[0].join()
        self._hand_in()

    def _hand_in_after_exit_handlers(self) -> None:
        atexit.register(id, _AfterExitHandlers(self._hand_in))

    def _hand_in(self) -> None:
        """Closes every agent that has counted, and leaves new ones for exit handlers to come."""
        self.check_for_fork()
        # Deferred, or a daemon thread would connect one that nothing closes: a stale site.
        slots = [slot for slot in self.open_slots.copy() if slot.agent.in_use]
        agents = [slot.renew(deferred=self._exiting) for slot in slots]
        # All leave before any is waited for, so that they share the wait.
        for agent in agents:
            agent.leave(self._patience_seconds)
        for agent in agents:
            agent.close()
            if not agent.shared.core.live.handed_in:
                self._patience_seconds = LAST_PATIENCE_SECONDS


_process = _Process()
_process.install()
