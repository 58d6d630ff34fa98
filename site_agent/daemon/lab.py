"""Lets an adversary make events happen at the sites of this process."""

import contextlib
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import grpc

from site_agent.core.decision import Terms
from site_agent.core.incarnation import LocalCounter, RejectedError
from site_agent.core.site import SiteCore
from site_agent.runtime.agent import Agent
from site_agent.runtime.shared_core import SharedCore
from tallywire.errors import UsageError
from tallywire.messages import MAX_TOTAL, QUOTA_MESSAGES, Recall
from tallywire.names import check_name
from tallywire.protocols.base import SiteHalf
from tallywire.protocols.coins import COIN_KINDS
from tallywire.series import is_plain
from tallywire.serving.rpc import SERVER_OPTIONS, bind, denial, service_handler
from tallywire.wire.address import Address
from tallywire.wire.security import Right, Security
from tallywire.wire.v1 import lab_pb2

MAX_CALLS = 8
MAX_REQUESTS = 100_000
# Only a fault makes a wait this long. The events then happen anyway.
WAIT_SECONDS = 10.0


@contextlib.contextmanager
def serve_lab(agents: Sequence[Agent], address: Address, security: Security) -> Iterator[Address]:
    """Listens until the block ends. Enter it before the agents start, so that they announce it."""
    lab = _Lab(agents, security)
    service = lab_pb2.DESCRIPTOR.services_by_name["SiteLabService"]
    methods: dict[str, Any] = {"Prepare": lab.prepare, "Inject": lab.inject, "Take": lab.take}
    server = grpc.server(
        ThreadPoolExecutor(MAX_CALLS, "tallywire-lab"),
        [service_handler(service, methods)],
        options=SERVER_OPTIONS,
        maximum_concurrent_rpcs=MAX_CALLS,
    )
    bound = bind(server, address, security)
    for agent in agents:
        agent.shared.core.settings.lab_address = str(bound)
    server.start()
    try:
        yield bound
    finally:
        server.stop(grace=None).wait()


class _Lab:
    def __init__(self, agents: Sequence[Agent], security: Security) -> None:
        self._sites = {agent.shared.core.live.id: agent for agent in agents}
        self._security = security

    def prepare(self, request: lab_pb2.PrepareRequest, context: Any) -> lab_pb2.PrepareResponse:
        with self._guarded(context):
            shared = self._site(request.incarnation, context).shared
            with shared as core:
                core.chance.seed(request.seed)
                if request.coins in COIN_KINDS:
                    core.chance.fresh = request.coins == "fresh"
                counter = _counter(shared, request.counter)

            def is_open(core: SiteCore) -> bool:
                return isinstance(counter.half, SiteHalf) and not core.live.has_news

            if not shared.wait(is_open, WAIT_SECONDS):
                context.abort(grpc.StatusCode.FAILED_PRECONDITION, "it cannot open the counter")
            mark = lab_pb2.Mark(incarnation=request.incarnation, messages=core.link.sent)
        return lab_pb2.PrepareResponse(sent=mark)

    def inject(
        self, requests: Iterator[lab_pb2.InjectRequest], context: Any
    ) -> Iterator[lab_pb2.InjectResponse]:
        with self._guarded(context):
            for request in requests:
                response = lab_pb2.InjectResponse()
                for injection in request.injections:
                    shared = self._site(injection.incarnation, context).shared
                    _inject(shared, request.counter, injection, response)
                yield response

    def take(
        self, requests: Iterator[lab_pb2.TakeRequest], context: Any
    ) -> Iterator[lab_pb2.TakeResponse]:
        with self._guarded(context):
            for request in requests:
                check_name(request.quota, "quota")
                if request.limit > MAX_TOTAL or request.requests > MAX_REQUESTS:
                    raise UsageError(f"give a limit below 2^63, and up to {MAX_REQUESTS} requests")
                terms = Terms(request.quota, request.limit, timeout_seconds=WAIT_SECONDS)
                yield _take(self._site(request.incarnation, context), terms, request.requests)

    @contextlib.contextmanager
    def _guarded(self, context: Any) -> Iterator[None]:
        if denied := denial(self._security, context.invocation_metadata(), Right.WRITE):
            context.abort(*denied)
        try:
            yield
        except RejectedError as error:
            context.abort(grpc.StatusCode.FAILED_PRECONDITION, f"it cannot count ({error.reason})")
        except UsageError as error:
            context.abort(grpc.StatusCode.INVALID_ARGUMENT, str(error))

    def _site(self, incarnation: str, context: Any) -> Agent:
        if incarnation not in self._sites:
            context.abort(grpc.StatusCode.FAILED_PRECONDITION, "it has restarted; start a new run")
        return self._sites[incarnation]


def _counter(shared: SharedCore, name: str) -> LocalCounter:
    if shared.core.live.leaving:
        raise RejectedError("closed")
    if not is_plain(name):
        raise RejectedError("bad_name")
    counter = shared.core.live.counter(name)
    shared.core.live.reclaim(counter)
    return counter


def _inject(
    shared: SharedCore, name: str, injection: lab_pb2.Injection, response: lab_pb2.InjectResponse
) -> None:
    shared.wait(
        lambda core: core.link.handled >= injection.after or not core.link.is_connected,
        WAIT_SECONDS,
    )
    left, weights = injection.events, list(reversed(injection.weights))
    reported = False
    while (left or weights) and not (reported and injection.stop_at_message):
        with shared as core:
            counter = _counter(shared, name)
            if left:
                events = core.live.feed(counter, left)
                left -= events
            else:
                events = weights.pop()
                core.live.add(counter, events)
            response.events += events
            has_news = core.live.has_news
        if has_news:
            # Each report leaves on its own: letting them merge would flatter the message count.
            shared.wait(lambda core: not core.live.has_news, WAIT_SECONDS)
            reported = True
    if reported:
        response.sent.add(incarnation=injection.incarnation, messages=shared.core.link.sent)


def _take(agent: Agent, terms: Terms, requests: int) -> lab_pb2.TakeResponse:
    desk, traffic = agent.shared.core.desk, agent.shared.traffic
    admitted = refused = refused_before_admitted = waited = 0
    for _ in range(requests):
        allowance = desk.by_key.get(terms.key)
        asks_ahead = allowance is not None and allowance.taken + 1 >= allowance.mark
        decision = agent.gate.take_at_once(terms, 1)
        if decision is None:
            decision, waited = agent.gate.take([terms], 1, may_wait=True), 1
        if decision.allowed:
            admitted, refused_before_admitted = admitted + 1, refused
        else:
            refused += 1
        if waited or asks_ahead:
            break
    return lab_pb2.TakeResponse(
        admitted=admitted,
        refused=refused,
        refused_before_admitted=refused_before_admitted,
        waited=waited,
        messages=traffic.messages_of(QUOTA_MESSAGES),
        recalls=traffic.messages_of([Recall]),
    )
