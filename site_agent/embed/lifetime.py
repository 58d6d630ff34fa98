"""Follows the process through forks and to its exit, on behalf of the embedded sites."""

import atexit
import dataclasses
import logging
import os
import sys
import threading
import weakref
from collections.abc import Callable
from time import monotonic
from typing import Any, NoReturn

from site_agent.core.patience import CLOSE_PATIENCE_SECONDS
from site_agent.embed import hard_exit, uwsgi
from site_agent.runtime.agent import Agent, AgentOptions

log = logging.getLogger("tallywire.site")

# A thread that is busy for longer waits for the network or the disk, and holds no C lock.
FORK_WAIT_SECONDS = 0.25
# What is left for a later stage of the exit, once an earlier one has waited in vain.
LAST_PATIENCE_SECONDS = 0.1


class AgentSlot:
    """Holds the agent that serves a Site now. A forked child gets a new one."""

    __slots__ = ("__weakref__", "agent")

    def __init__(self, options: AgentOptions) -> None:
        _process.check_for_fork()
        self.agent = _process.new_agent(options)
        _process.open_slots[self] = None
        _process.slots.add(weakref.ref(self, _process.slots.discard))

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            "a Site and its counters and quotas cannot be pickled or deep-copied; "
            "make the Site at import, and let each process use that one"
        )

    def start(self) -> Agent:
        _process.check_for_fork()
        agent = self.agent
        if not agent.in_use:
            _process.on_first_use()
        agent.start()
        return agent

    def flush(self, timeout_seconds: float) -> bool:
        _process.check_for_fork()
        if self.agent.shared.is_interrupted():
            return False  # A signal handler has cut into this thread's inc().
        if self.agent.threadless and self.agent.in_use:
            return self.renew().close(timeout_seconds)
        return self.agent.flush(timeout_seconds)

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
        new = _process.new_agent(dataclasses.replace(old.options, state_dir=None))
        new.deferred = deferred
        new.shared.core.desk.sites = old.shared.core.desk.sites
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
        self._fork_checks: dict[int, threading.RLock] = {}
        self._inherited: list[Agent] = []  # Kept, since closing a database could write to it.
        self._bequest = uwsgi.Bequest() if uwsgi.is_loading() else None  # In uWSGI's master.
        self._forks = hard_exit.is_forked_worker()  # Whether it has forked, or was forked.
        self._follows_hard_exit = False
        self._has_counted = False

    def install(self) -> None:
        os.register_at_fork(
            before=self._before_fork,
            after_in_parent=self._after_fork_in_parent,
            after_in_child=self._after_fork_in_child,
        )
        if self._bequest:
            uwsgi.call_after_fork(self.check_for_fork)
        atexit.register(self._hand_in)
        self._hand_in_after_exit_handlers()
        try:
            # As concurrent.futures does: it is the one hook that a multiprocessing worker runs
            # however it was started, before it ends through os._exit.
            threading._register_atexit(self._on_main_thread_end)  # type: ignore[attr-defined]
        except RuntimeError:
            self._on_main_thread_end()

    def new_agent(self, options: AgentOptions) -> Agent:
        agent = Agent(options)
        agent.threadless = self._bequest is not None
        return agent

    def on_first_use(self) -> None:
        if not self._has_counted:
            self._has_counted = True
            uwsgi.warn_if_threads_are_off()
        self._follow_hard_exit()

    def check_for_fork(self) -> None:
        """Called before any use of an agent, as some servers fork from C and run no hooks."""
        if self._pid == os.getpid() and self._bequest is None:
            return
        # By pid, since a fork may leave one locked. Several threads of a child may get here.
        with self._fork_checks.setdefault(os.getpid(), threading.RLock()):
            if self._bequest is not None:
                self._check_bequest(self._bequest)
            elif self._pid != os.getpid():
                self._after_fork_without_hooks()

    def _check_bequest(self, bequest: uwsgi.Bequest) -> None:
        """uWSGI's master has no thread to report on, so its first worker takes over its agents."""
        if self._pid == os.getpid() and uwsgi.is_loading():
            if bequest.is_taken:
                self._bequest = uwsgi.Bequest()
                self._start_afresh()
            return
        self._bequest = None
        if not bequest.take():
            self._start_afresh()
            return
        for slot in self.open_slots.copy():
            slot.agent.adopt()
        self._pid = os.getpid()

    def _after_fork_without_hooks(self) -> None:
        """Nothing tells the tickets that were used before such a fork from those used since."""
        if events := self._start_afresh():
            log.warning(
                "this process was forked without Python's fork hooks, so up to %d of its first "
                "events may be missing; call flush() on the site right after the fork",
                events,
            )

    def _start_afresh(self) -> int:
        """Replaces every agent, and says how many of their tickets had been used."""
        self._patience_seconds = CLOSE_PATIENCE_SECONDS
        self._exiting = self._has_counted = False
        self._forks = True
        self._held_for_fork.clear()
        slots = [slot for reference in self.slots.copy() if (slot := reference())]
        used = 0
        for slot, inherited in [(slot, slot.agent) for slot in slots]:
            if slot.agent is inherited:  # Unless a signal handler or a finalizer has cut in.
                self._inherited.append(slot.renew())
                used += inherited.abandon()
        self._pid = os.getpid()
        self._fork_checks = {}
        return used

    def _follow_hard_exit(self) -> None:
        """Only around forks. Elsewhere, whoever calls os._exit wants no handler to run."""
        if self._forks and self._has_counted and not self._follows_hard_exit:
            self._follows_hard_exit = True
            hard_exit.call_before(self._hand_in_for_good, self._has_counts_to_hand_in)

    def _has_counts_to_hand_in(self) -> bool:
        self.check_for_fork()
        return any(slot.agent.in_use for slot in self.open_slots.copy())

    def _hand_in_for_good(self) -> None:
        self._exiting = True
        self._hand_in()

    def _after_fork_in_child(self) -> None:
        # A worker of uWSGI does not know its number yet, and its master has left nothing running.
        if self._bequest is None:
            self._start_afresh()

    def _before_fork(self) -> None:
        self.check_for_fork()
        self._forks = True  # A daemon's first process ends through os._exit too.
        self._follow_hard_exit()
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
            if not agent.shared.core.is_handed_in:
                self._patience_seconds = LAST_PATIENCE_SECONDS


_process = _Process()
_process.install()
