import grpc
from google.protobuf import descriptor_pool
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)

from tests.support.faults import confirmed, fed_site
from tests.support.peers import PACKAGE, status_of


def test_health_and_reflection_describe_what_is_served(processes):
    coordinator = processes.coordinator()
    with grpc.insecure_channel(coordinator.address) as channel:
        database = ProtoReflectionDescriptorDatabase(channel)
        ours = sorted(name for name in database.get_services() if name.startswith("tallywire"))
        assert [name.split(".")[-1] for name in ours] == [
            "AdminService",
            "ReadService",
            "SiteService",
        ]
        pool = descriptor_pool.DescriptorPool(database)
        methods = {method.name for name in ours for method in pool.FindServiceByName(name).methods}
        assert methods >= {"Delete", "Get", "Link"}
        for name in ("", *ours):
            answer = health_pb2_grpc.HealthStub(channel).Check(
                health_pb2.HealthCheckRequest(service=name)
            )
            assert answer.status == answer.SERVING
    assert status_of(coordinator.address, f"{PACKAGE}LabService/Describe") == "UNIMPLEMENTED"


def test_sigterm_ends_both_cleanly_with_the_final_counts_saved(processes, tmp_path):
    coordinator = processes.coordinator("--state-dir", tmp_path)
    leaving, staying = (fed_site(processes, coordinator, events=50_000) for _ in range(2))
    coordinator.wait_for_total(100_000)
    leaving.feed(3)
    assert leaving.stop() == 0
    assert coordinator.stop() == 0
    for process in (coordinator, leaving):
        assert {line.split()[1] for line in process.log.splitlines()} == {"INFO"}, process.log

    staying.kill()
    assert confirmed(processes.coordinator(env={"TALLYWIRE_STATE_DIR": str(tmp_path)})) == 100_003
