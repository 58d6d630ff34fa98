"""Carries out a link's effects on the simulated network and disk."""

import math
from collections import deque

from site_agent.core import steps
from tests.faultsim.network import Frame


class LinkDriver:
    """Like a link's thread, it does one thing at a time: frames wait while it dials or saves."""

    def __init__(self, host, steppable, current_link):
        self.connection = None
        self.running = True
        self._host, self._world, self._clock = host, host.world, host.world.clock
        self._steppable, self._current_link = steppable, current_link
        self._unread = deque()
        self._listening = self._wants_news = False
        self._has_room = True
        self._turn = 0
        self._then(self._world.delay(), self._step, steps.Tick())

    @property
    def is_idle(self):
        return self._listening and self._wants_news and not self._unread

    def wake(self):
        if self._listening:
            self._listening = False
            self._then(self._world.delay() / 4, self._look)

    def on_news(self):
        if self._wants_news:
            self.wake()

    def drain(self):
        """A proxy sends GOAWAY, and carries on with the stream."""
        self._on_frame(self.connection, steps.Draining())

    def stop(self):
        self.running = False
        if self.connection is not None:
            self.connection.cut()
            self.connection = None

    def _then(self, seconds, action, *arguments):
        """It takes the place of whatever was planned."""
        self._turn = turn = self._turn + 1

        def act():
            if self.running and turn == self._turn:
                action(*arguments)

        if seconds < math.inf:
            self._clock.after(max(seconds, 0), act)

    def _step(self, input):
        self._listening = False
        link = self._current_link()
        if link is self._host.core.link:
            self._host.tell_time()
        effects = self._steppable.step(input, self._clock.now)
        witness = link and self._host.witnesses[link.incarnation]
        if witness:
            witness.after_step(link, input, effects)
        if link is self._host.core.link:
            self._host.caller.after_step(input, effects)
        if effects.hang_up and self.connection is not None:
            self.connection.up.send(None)
            self.connection = None
            self._unread.clear()
        if effects.save is not None:
            self._then(self._world.delay() / 4, self._save, effects.save)
        elif effects.finished:
            self.running = False
            self._host.on_link_finished()
        elif effects.dial:
            self._then(self._world.delay(), self._dial)
        elif effects.send:
            counted, tallies = witness.counted_when_taken, witness.series.on_sent(effects.send)
            totals = counted | {t.name: n for t, n in tallies.values() if t in witness.series.held}
            self._host.check_saved(link.incarnation, effects.send, totals)
            self.connection.up.send(Frame(effects.send, counted, tallies=tallies))
            self._has_room = not self._blocked_seconds()
            self._step(steps.Written(self._has_room))
        else:
            self._listening, self._wants_news = True, effects.wants_news
            wait = 0 if self._unread else effects.wake_at - self._clock.now + 1e-9
            self._then(wait if self._has_room else min(wait, self._blocked_seconds()), self._look)

    def _look(self):
        if self._unread:
            self._read(self._unread.popleft())
        elif not (self._has_room or self._blocked_seconds()):
            self._has_room = True
            self._step(steps.Written(True))
        else:
            self._step(steps.Tick())

    def _read(self, arrival):
        if not isinstance(arrival, Frame):
            self._step(arrival or steps.Broken("it hung up"))
            return
        if arrival.told_of is not None:
            self._host.witness.life.told_of = arrival.told_of
        self._step(steps.Received(arrival.messages))

    def _blocked_seconds(self):
        left = self.connection.up.stalled_until - self._clock.now if self.connection else 0
        return left if left > 1e-9 else 0

    def _save(self, incarnation):
        self._step(steps.Saved(self._host.save(incarnation)))

    def _dial(self):
        if self._clock.now >= self._host.cut_off_until:
            witness = self._host.witnesses[self._current_link().incarnation]
            self.connection = connection = self._world.connect(witness.life)
        if self.connection is None:
            self._step(steps.Broken("it cannot be reached"))
            return
        connection.down.deliver = lambda frame: self._on_frame(connection, frame)
        self._step(steps.Connected())

    def _on_frame(self, connection, frame):
        if connection is self.connection:
            self._unread.append(frame)
            if self._listening:
                self._look()
