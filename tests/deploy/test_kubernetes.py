"""The manifests against the Kubernetes schemas. No cluster is involved."""

import importlib
import shutil
import subprocess

import kubernetes_validate
import pytest
import yaml

from tallywire.cli import COMMANDS
from tests.deploy.manifests import APPLICATION, COORDINATOR, FOLDER, WRITTEN
from tests.deploy.tools import tool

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


def test_kustomize_needs_tokens_and_then_builds_valid_resources(tmp_path):
    shutil.copytree(FOLDER, tmp_path, dirs_exist_ok=True, ignore=shutil.ignore_patterns("*token"))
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
