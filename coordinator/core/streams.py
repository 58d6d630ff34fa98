"""The beginning and the end of the sites' streams."""

from coordinator.core.census import CensusTaker
from coordinator.core.counter import GlobalCounter
from coordinator.core.coverage import Gap
from coordinator.core.family import WindowCounter
from coordinator.core.flushes import Flushes
from coordinator.core.followable import Followable
from coordinator.core.limits import GREETING_TIMEOUT_SECONDS, MAX_EXTRA_STREAMS
from coordinator.core.quota_talk import QuotaTalk
from coordinator.core.records import Found
from coordinator.core.state import State
from coordinator.core.stream import Ending, KnownSite, Stream, StreamState
from tallywire import messages as m
from tallywire.names import name_fault
from tallywire.notices import INFO, WARNING
from tallywire.protocols.account import Account


class Streams:
    """Takes each stream from its Hello to its ending. A site has one open stream at most."""

    def __init__(self, state: State) -> None:
        self.live: dict[Stream, None] = {}
        self._state = state
        self._silent: dict[Stream, float] = {}  # When each has to have said Hello.
        self._census = CensusTaker(state)
        self.flushes = Flushes(state)
        self.quotas = QuotaTalk(state)

    def on_connected(self, stream: Stream) -> None:
        state = self._state
        stream.has_news = state.outbox.streams
        self.live[stream] = None
        self._silent[stream] = state.now + GREETING_TIMEOUT_SECONDS
        if len(self.live) > state.limits.max_sites + MAX_EXTRA_STREAMS:
            self.end(stream, Ending("limit", "it has too many streams; raise --max-sites"))

    def on_hello(self, stream: Stream, hello: m.Message | None) -> None:
        state = self._state
        del self._silent[stream]
        stream.handled += 1
        if isinstance(hello, m.Locate):
            stream.send(m.ShardMap(("",)))  # The state has been moved out of a cluster.
            return self.end(stream, Ending("done"))
        if not isinstance(hello, m.Hello):
            return self.end(stream, Ending("invalid", "a stream must begin with Hello"))
        if fault := _hello_fault(hello):
            return self.end(stream, Ending("invalid", fault))
        stream.hello = hello
        if state.store.fault:
            return self.on_store_failed(stream)
        stream.state = StreamState.LOOKING_UP
        state.store.greeting[stream] = stream.has_news[stream] = None
        return None

    def on_store_failed(self, stream: Stream) -> None:
        self.end(stream, Ending("limit", f"it {self._state.store.fault}; see its log"))

    def on_looked_up(self, stream: Stream, found: Found) -> None:
        state, hello = self._state, stream.hello
        site = state.sites.by_incarnation.get(hello.incarnation)
        if site is None:
            site = self._admit(stream, found)
            if site is None:
                return
        elif site.stream is not None and hello.handover:
            reason = f"the site {site.name} that saved this state is still connected"
            self.end(stream, Ending("conflict", f"{reason}; was its state folder copied?"))
            return
        else:
            if site.stream is not None:
                self.end(site.stream, Ending("replaced", "the site connected again"))
            # In a cluster, every site comes back to each shard that moves.
            if not state.is_leased:
                self._note_return(hello)
        stream.state, stream.site, site.stream = StreamState.OPEN, site, stream
        stream.heard_at, stream.has_news[stream] = state.now, None
        if m.SERIES in hello.features:
            site.has_series = True
            is_stranger = site.incarnation in state.recovery.returning
            state.coverage.on_greeted(site, state.born if is_stranger else state.wall)
            state.writes.note(site)
        else:
            # The others show by their first Progress that they have opened every counter.
            state.recovery.on_all_opened(site.incarnation)
        if state.writes.durable:
            # Saved first, so that a welcomed site with no record can only have been dropped.
            state.writes.hold(stream, hello)
        else:
            self.welcome(stream)

    def welcome(self, stream: Stream) -> None:
        settings, census = self._state.settings, self._census.count()
        stream.census = census
        if m.SERIES in stream.hello.features:
            stream.generation = self._state.counters.generation + 1
        agreed = (settings.protocol, settings.epsilon, settings.p_grid, m.FEATURES)
        told = (census.sites, census.incomplete, stream.generation)
        stream.send(m.Welcome(self._state.recovery.run, *agreed, *told))

    def on_goodbye(self, stream: Stream, site: KnownSite) -> None:
        self._part(stream, StreamState.LEAVING)
        self._state.recovery.on_all_opened(site.incarnation)
        self._retire(site, lost=False)
        if not stream.hello.handover:
            self.quotas.on_departed(site)
        self._state.review_doubts()
        self._state.writes.hold(stream, m.Farewell())
        self._census.announce()
        if m.CHECKPOINTS in stream.hello.features:
            for counter in site.accounts:
                self._state.counters.settle_when_quiet(counter)

    def end(self, stream: Stream, ending: Ending) -> None:
        if stream.state is StreamState.ENDED:
            return
        state, site = self._state, stream.site
        if ending.reason:
            name = stream.hello.name or f"at {stream.host}"
            state.outbox.note(WARNING, f"disconnected site {name}: {ending.reason}")
        elif site is not None and ending.kind == "done" and not site.may_have_left:
            state.outbox.note(WARNING, f"site {site.name} is stale: its stream broke")
        if site is not None:
            state.coverage.on_away(site)
        routes = self._part(stream, StreamState.ENDED)
        stream.ending, stream.has_news[stream] = ending, None
        del self.live[stream]
        self._silent.pop(stream, None)
        state.store.greeting.pop(stream, None)
        state.writes.drop(stream)
        if site is not None:
            site.away_since = state.now
            for counter, account in routes:
                counter.states.on_away(account, state.now)
                state.writes.note(site, counter)
                state.counters.touch(counter, state.now)
            if site.may_have_left and ending.kind != "replaced":
                self._retire(site, lost=False)

    def sweep(self) -> None:
        """Gives up on the streams and the sites that have been silent for too long."""
        state = self._state
        for stream in [s for s, deadline in self._silent.items() if deadline <= state.now]:
            reason = f"no Hello came within {GREETING_TIMEOUT_SECONDS:g} seconds"
            self.end(stream, Ending("invalid", reason))
        for stream in [s for s in self.live if s.heard_at <= state.now - m.SILENCE_SECONDS]:
            # Behind a proxy, which answers pings itself, nothing else would notice.
            has_heartbeats = stream.site and m.CHECKPOINTS in stream.hello.features
            allowed = m.SILENCE_SECONDS + m.extra_seconds(len(stream.routes))
            if has_heartbeats and not stream.is_paused and state.now >= stream.heard_at + allowed:
                self.end(stream, Ending("silent", "the site stopped answering"))
        for site, since in state.sites.stale_since().items():
            if site.may_have_left:
                self._give_up_greeting(site, since)
            elif since <= state.now - state.limits.lost_after_seconds:
                if site.stream is not None:
                    self.end(site.stream, Ending("silent", "the site stopped answering"))
                self._retire(site, lost=True)
                text = f"site {site.name} is lost; its last estimate stays in the total"
                state.outbox.note(WARNING, text)
        self._census.announce()

    def _give_up_greeting(self, site: KnownSite, since: float) -> None:
        if site.stream is None:  # It had greeted an earlier run.
            self._retire(site, lost=False)
        elif since <= self._state.now - self._state.limits.lost_after_seconds:
            self.end(site.stream, Ending("silent", "the site stopped answering"))

    def _admit(self, stream: Stream, found: Found) -> KnownSite | None:
        state, hello = self._state, stream.hello
        unsaved = state.writes.retired_sites
        record = state.writes.record_of(hello.incarnation, found)
        if record is None and found.has_evicted and state.recovery.was_on_record(hello):
            stream.send(m.Forgotten())
            self.end(stream, Ending("done"))
            return None
        if len(state.sites.by_incarnation) + len(unsaved) >= state.limits.max_sites:
            reason = f"it has its limit of {state.limits.max_sites} sites; raise --max-sites"
            self.end(stream, Ending("limit", reason))
            return None
        if state.recovery.meets_stranger(hello, record is not None):
            self._on_stranger(hello)
        elif record and record.state == "lost":
            self._note_return(hello)
        return state.sites.admit(hello.incarnation, hello.name, record, state.now)

    def _on_stranger(self, hello: m.Hello) -> None:
        state = self._state
        if not state.recovery.has_met_strangers:
            # What an earlier run had of the windows that had begun is gone.
            gap = Gap(0, state.born, state.counters.next_generation(), "restart")
            state.coverage.add_gap("\trestart", gap)
        state.recovery.on_stranger(hello, state.now)

    def _retire(self, site: KnownSite, lost: bool) -> None:
        state = self._state
        state.sites.retire(site, lost, state.now)
        state.recovery.on_retired(site.incarnation)
        latest = max(state.wall, state.series.reached)  # The clock may have stepped back.
        state.coverage.on_retired(site, lost, latest, state.counters.next_generation())

    def _note_return(self, hello: m.Hello) -> None:
        if not hello.handover:
            self._state.outbox.note(INFO, f"site {hello.name} is back")

    def _part(self, stream: Stream, new_state: StreamState) -> list[tuple[GlobalCounter, Account]]:
        """Parts a stream from its site, and returns the accounts that outlast it."""
        if stream.site is not None:
            stream.site.stream = None
        self._state.outbox.changed.update(dict.fromkeys(stream.deleting.values()))
        stream.state, stream.site, routes = new_state, None, stream.routes.values()
        stream.routes, stream.deleting, stream.inbox = {}, {}, []
        stream.followable = Followable()
        for counter, account in routes:
            if isinstance(counter, WindowCounter):
                self._state.finish(counter, account)
        self.flushes.on_parted(stream)
        self.quotas.on_parted(stream)
        return [route for route in routes if not isinstance(route[0], WindowCounter)]


def _hello_fault(hello: m.Hello) -> str | None:
    if hello.version != m.VERSION:
        versions = f"the site speaks version {hello.version} and the coordinator {m.VERSION}"
        return f"{versions}; upgrade the older one"
    texts = {"incarnation": hello.incarnation, "name": hello.name, "lab": hello.lab_address or "-"}
    for part, text in texts.items():
        if fault := name_fault(text):
            return f"the site's {part} {fault}"
    return None
