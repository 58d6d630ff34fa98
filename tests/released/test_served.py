"""Every route, JSON key, metric and gRPC message that a release served is still served."""

import json
import urllib.request
from collections import namedtuple

import grpc
import pytest
from google.protobuf.descriptor_pool import DescriptorPool
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)
from prometheus_client.parser import text_string_to_metric_families

from tests.released.versions import ANY_PORT, SCRIPTS, TALLYWIRE
from tests.support.processes import Processes, fetch

Cluster = namedtuple("Cluster", "coordinator site")
both_listeners = pytest.mark.parametrize("listener", Cluster._fields)


def start(version, processes, through):
    coordinator = version.coordinator(processes, "--lab", through=through)
    flags = ["--stdin", "--http", ANY_PORT, "--max-counters", "1"]
    site = version.site(processes, coordinator.address, *flags, through=through)
    site.count(events=40, rejected=1)
    coordinator.wait_for_total(40)
    return Cluster(coordinator, site)


@pytest.fixture(scope="module")
def clusters(released, today, tmp_path_factory):
    processes = Processes(tmp_path_factory.mktemp("logs"))
    try:
        yield (
            start(released, processes, [SCRIPTS / "log_routes.py"]),
            start(today, processes, TALLYWIRE),
        )
    finally:
        processes.close()


def get(url):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        response = opener.open(url, timeout=30)
    except urllib.error.HTTPError as refusal:
        response = refusal
    with response:
        kind = response.headers.get_content_type()
        body = json.load(response) if kind == "application/json" else None
        return response.status, kind, shape(body)


def shape(value, path=""):
    """The place and the type of everything in a JSON value."""
    parts = {(path, type(value).__name__)}
    if isinstance(value, list | dict):
        for key, part in enumerate(value) if isinstance(value, list) else value.items():
            parts |= shape(part, f"{path}/{key}")
    return parts


@both_listeners
def test_every_route_answers_as_it_did(clusters, listener):
    old, new = (getattr(cluster, listener) for cluster in clusters)
    routes = json.loads(old.wait_for_log(r"routes (.*)\n")[1])
    assert "/metrics" in routes
    # What the live page loads for itself is not public.
    public = [route for route in routes if not route.startswith("/page/")]
    for path in {route.format(name=name) for route in public for name in ("events", "unknown")}:
        (*old_head, old_shape), (*head, new_shape) = get(old.http + path), get(new.http + path)
        assert head == old_head, path
        assert old_shape <= new_shape, path


def metric_facts(process):
    facts = set()
    for family in text_string_to_metric_families(fetch(f"{process.http}/metrics")):
        facts.add((family.name, family.type))
        for sample in family.samples:
            facts.add((family.name, sample.name))
            # Which types of message have been sent so far depends on timing.
            labels = sample.labels | ({"type": "any"} if "type" in sample.labels else {})
            facts |= {(sample.name, *label) for label in labels.items()}
    return facts


@both_listeners
def test_every_metric_keeps_its_type_and_labels(clusters, listener):
    old, new = (metric_facts(getattr(cluster, listener)) for cluster in clusters)
    assert any(fact[1:] == ("counter", "events") for fact in old)
    assert old - new == set()


def channel_to(coordinator):
    return grpc.insecure_channel(coordinator.address, [("grpc.enable_http_proxy", 0)])


def reflect(coordinator):
    """The services that a coordinator says it serves, with their descriptions."""
    with channel_to(coordinator) as channel:
        database = ProtoReflectionDescriptorDatabase(channel)
        pool = DescriptorPool(database)
        return [pool.FindServiceByName(name) for name in database.get_services()]


def wire_facts(services):
    for service in services:
        yield "serves", service.full_name
        for described in service.file.services_by_name.values():
            for method in described.methods:
                types = method.input_type.full_name, method.output_type.full_name
                yield method.full_name, *types, method.client_streaming, method.server_streaming
        yield from type_facts(service.file.message_types_by_name, service.file.enum_types_by_name)


def type_facts(messages, enums):
    for enum in enums.values():
        yield from ((enum.full_name, value.name, value.number) for value in enum.values)
    for message in messages.values():
        yield (message.full_name,)
        for field in message.fields:
            parts = field.message_type, field.enum_type, field.containing_oneof
            names = [part and part.full_name for part in parts]
            yield field.full_name, field.number, field.type, field.default_value == [], *names
        yield from type_facts(message.nested_types_by_name, message.enum_types_by_name)


def test_every_service_message_and_field_number_is_kept(clusters):
    old, new = (set(wire_facts(reflect(cluster.coordinator))) for cluster in clusters)
    assert any(fact[:2] == ("tallywire.wire.v1.Reading.estimate", 2) for fact in old)
    assert old - new == set()


def test_every_released_method_is_implemented(clusters):
    old, new = clusters
    ours = [s for s in reflect(old.coordinator) if s.full_name.startswith("tallywire.")]
    paths = [
        f"/{service.full_name}/{method.name}" for service in ours for method in service.methods
    ]
    assert paths
    with channel_to(new.coordinator) as channel:
        for path in paths:
            # An empty request, which may well be refused, but not as an unknown method.
            call = channel.stream_stream(path)(iter([b""]), timeout=30)
            try:
                next(call, None)
            except grpc.RpcError as refusal:
                assert refusal.code() is not grpc.StatusCode.UNIMPLEMENTED, path
            call.cancel()
