"""Carries out the effects of one of a site's connections, as `LinkThread` does."""

import math
from collections import deque

from site_agent.core import steps
from site_agent.transport.connection import HEAD_START_SECONDS
from tests.faultsim.cluster.session import Session
from tests.faultsim.network import Connection, Frame

_TICK, _WRITTEN, _SAVED = steps.Tick(), steps.Written(True), steps.Saved(True)


class Driver:
    """It does one thing at a time: frames wait while it dials or saves."""

    def __init__(self, host, steppable):
        self.connection = None
        self._host, self._world, self._clock = host, host.world, host.world.clock
        self._steppable = steppable
        self._unread = deque()
        self._is_listening = True
        self._turn = 0
        self._dials = self._world.rng.randrange(12)

    def wake(self):
        if self._is_listening:
            self._is_listening = False
            self._then(0, self._look)

    def on_news(self):
        for link in self._steppable.links:
            part = link.incarnation
            if part.has_urgent_news or (link.wants_news and part.has_news):
                self.wake()

    def stop(self):
        self._turn += 1
        if self.connection is not None:
            self.connection.cut()
            self.connection = None

    def _then(self, seconds, action, *arguments):
        """It takes the place of whatever was planned."""
        self._turn += 1
        if seconds < math.inf:
            self._clock.after(max(seconds, 0), self._act, self._turn, action, arguments)

    def _act(self, turn, action, arguments):
        if turn == self._turn:
            action(*arguments)

    def _step(self, input):
        self._is_listening = False
        host, world, now = self._host, self._world, self._clock.now
        core = host.core
        if self._steppable is not core.handover:
            core.advance(world.wall)
        effects = self._steppable.step(input, now)
        for _, text in effects.notices:
            world.log(host.name, "logs:", text)
        host.note_welcomes()
        if core.desk.decided:
            host.tell_decisions()
        if core.is_rewired:
            host.rewire()
        if (effects.hang_up or effects.finished) and self.connection is not None:
            self.connection.up.send(None)
            self.connection = None
            self._unread.clear()
        if effects.finished:
            self._turn += 1
            host.on_finished(self._steppable)
        elif effects.save is not None:
            self._then(world.delay() / 4, self._save, effects.save)
        elif effects.dial:
            self._dials += 1
            turn = self._dials % len(world.addresses)
            given = (*world.addresses[turn:], *world.addresses[:turn])
            self._then(world.delay(), self._dial, list(dict.fromkeys(effects.addresses + given)))
        elif effects.send:
            self.connection.up.send(Frame(effects.send))
            self._step(_WRITTEN)
        else:
            self._is_listening = True
            self._then(0 if self._unread else effects.wake_at - now + 1e-9, self._look)

    def _look(self):
        if not self._unread:
            self._step(_TICK)
        elif (frame := self._unread.popleft()) is None:
            self._step(steps.Broken("it hung up"))
        else:
            self._step(steps.Received(frame.messages))

    def _save(self, incarnation):
        self._host.save(incarnation)
        self._step(_SAVED)

    def _dial(self, addresses):
        world = self._world
        nodes = [world.nodes[each] for each in addresses if each in world.nodes]
        if not nodes:
            self._step(steps.Broken("it cannot be reached"))
        elif not nodes[0].is_reachable:
            self._then(HEAD_START_SECONDS, self._dial, [node.address for node in nodes[1:]])
        else:
            self.connection = connection = Connection(self._clock, world.rng, world.latency_seconds)
            Session(nodes[0], connection)
            connection.down.deliver = lambda frame: self._on_frame(connection, frame)
            self._step(steps.Connected())

    def _on_frame(self, connection, frame):
        if connection is self.connection:
            self._unread.append(frame)
            if self._is_listening:
                self._look()
