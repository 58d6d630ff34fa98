"""The Kubernetes manifests, as they are written."""

import yaml

from tests.support.processes import ROOT

FOLDER = ROOT / "deploy/kubernetes"
WRITTEN = {
    (resource := yaml.safe_load(path.read_text()))["kind"]: resource
    for path in [*FOLDER.glob("base/*.yaml"), *FOLDER.glob("sidecar/*.yaml")]
    if path.name != "kustomization.yaml"
}
COORDINATOR = WRITTEN["StatefulSet"]["spec"]["template"]
APPLICATION = WRITTEN["Deployment"]["spec"]["template"]
