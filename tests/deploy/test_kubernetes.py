"""The manifests against the Kubernetes schemas. No Kubernetes cluster is involved."""

import base64
import importlib
import shutil
import subprocess

import kubernetes_validate
import pytest
import yaml

from tallywire.cli import COMMANDS
from tests.deploy.kubelet import Container
from tests.deploy.manifests import APPLICATION, COORDINATOR, FOLDER, WRITTEN
from tests.support.postgres import Postgres
from tests.support.processes import COMMAND, Coordinator, eventually, free_address
from tests.support.tools import tool

# The first release in which native sidecars are on by default, and a recent one.
VERSIONS = ("1.29", "1.36")


def validate(resource, version=VERSIONS[-1]):
    kubernetes_validate.validate(resource, version, strict=True)


@pytest.mark.parametrize("version", VERSIONS)
def test_manifests_match_the_schemas(version):
    assert len(WRITTEN) == 4
    for resource in WRITTEN.values():
        validate(resource, version)


def test_schemas_catch_a_misspelt_field():
    with pytest.raises(kubernetes_validate.ValidationError, match="selecter"):
        validate(WRITTEN["Service"] | {"spec": {"selecter": {}}})


def test_containers_use_flags_that_exist():
    for container in COORDINATOR["spec"]["containers"] + APPLICATION["spec"]["initContainers"]:
        name, *flags = container["args"]
        command = getattr(importlib.import_module(COMMANDS[name]), name)
        assert command.make_context(name, flags).params["state_dir"] == "/var/lib/tallywire"


def test_network_policy_lets_the_sidecar_reach_the_coordinator():
    policy = WRITTEN["NetworkPolicy"]["spec"]
    assert policy["podSelector"]["matchLabels"] == COORDINATOR["metadata"]["labels"]
    assert WRITTEN["Service"]["spec"]["selector"] == COORDINATOR["metadata"]["labels"]
    clients = policy["ingress"][0]["from"][0]["podSelector"]["matchLabels"]
    assert clients.items() <= APPLICATION["metadata"]["labels"].items()


def kustomize(folder):
    return subprocess.run([tool("kubectl"), "kustomize", folder], capture_output=True, text=True)


def copy_without_secrets(folder):
    secrets = shutil.ignore_patterns("*token", "*.env")
    shutil.copytree(FOLDER, folder, dirs_exist_ok=True, ignore=secrets)


def build_overlay(folder, url):
    copy_without_secrets(folder)
    for name in ("token", "read-token"):
        (folder / "base" / name).write_text(f"my-{name}\n")
    assert "database.env" in kustomize(folder / "postgres").stderr
    (folder / "postgres/database.env").write_text(f"TALLYWIRE_DATABASE={url}\n")
    done = kustomize(folder / "postgres")
    assert done.returncode == 0, done.stderr
    return list(yaml.safe_load_all(done.stdout))


def test_overlay_for_postgres_builds_three_coordinators_without_volumes(tmp_path):
    built = build_overlay(tmp_path, "postgresql://db/tallywire")
    for resource in built:
        for version in VERSIONS:
            validate(resource, version)
    (spec,) = [each["spec"] for each in built if each["kind"] == "StatefulSet"]
    (container,) = spec["template"]["spec"]["containers"]
    assert (spec["replicas"], spec.get("volumeClaimTemplates")) == (3, None)
    assert [mount["name"] for mount in container["volumeMounts"]] == ["tokens"]
    policy = next(each["spec"] for each in built if each["metadata"]["name"] == "tallywire-cluster")
    peers = [{"podSelector": spec["selector"]}]
    assert policy["ingress"][0]["from"] == policy["egress"][0]["to"] == peers


@pytest.mark.slow
def test_pod_of_the_overlay_is_alive_but_not_ready_without_its_database(
    processes, request, tmp_path
):
    request.addfinalizer((database := Postgres()).close)
    built = build_overlay(tmp_path, database.new_database())
    (pod,) = [each["spec"]["template"] for each in built if each["kind"] == "StatefulSet"]
    (spec,) = pod["spec"]["containers"]
    secret_name = spec["envFrom"][0]["secretRef"]["name"]
    (secret,) = [each["data"] for each in built if each["metadata"]["name"] == secret_name]
    env = {name: base64.b64decode(text).decode() for name, text in secret.items()}
    env |= {"TALLYWIRE_LISTEN": (address := free_address()), "TALLYWIRE_HTTP": "127.0.0.1:0"}
    words = [
        word.replace("$(POD_IP):7420", address).replace("/run/tallywire", f"{tmp_path}/base")
        for word in spec["args"]
    ]
    process = processes.start([*COMMAND, *words], env=env, kind=Coordinator)
    ports = [int(each.rpartition(":")[2]) for each in (address, process.http)]
    container = Container(spec, dict(zip((7420, 7421), ports, strict=True)))
    eventually(lambda: container.failing_probes() == [])
    database.stop()
    eventually(lambda: container.failing_probes() == ["readinessProbe"])
    database.start()
    eventually(lambda: container.failing_probes() == [])


def test_kustomize_needs_tokens_and_then_builds_valid_resources(tmp_path):
    copy_without_secrets(tmp_path)
    refused = kustomize(tmp_path / "sidecar")
    assert refused.returncode != 0
    assert "token" in refused.stderr

    for name in ("token", "read-token"):
        (tmp_path / "base" / name).write_text(f"my {name}\n")
    done = kustomize(tmp_path / "sidecar")
    assert done.returncode == 0, done.stderr
    built = {resource["kind"]: resource for resource in yaml.safe_load_all(done.stdout)}
    assert built.keys() == {*WRITTEN, "Secret"}
    for resource in built.values():
        validate(resource)
    assert built["Secret"]["data"].keys() == {"token", "read-token"}
    assert done.stdout.count(f"secretName: {built['Secret']['metadata']['name']}\n") == 2
    assert "tallywire:local" not in done.stdout
