"""deploy/secure/compose.yaml, by the steps of docs/deployment.md."""

import ssl

import pytest

from tests.deploy.engine.project import health, run, wait
from tests.deploy.prometheus_api import value
from tests.support.faults import fed_site, request


@pytest.mark.parametrize("tool", ["installed", "v2"])
def test_secured_cluster_answers_only_those_with_a_token(project, processes, tool):
    cluster = project("deploy/secure", tool)
    secrets = cluster.folder / "secrets"
    run(["./make-secrets.sh"], cluster.folder, cluster.environment)
    cluster.compose("up", "--build", "--detach")
    assert cluster.published_hosts() == ["127.0.0.1"] * 4

    authority, reader = f"--tls-ca={secrets}/ca.pem", f"--token-file={secrets}/read-token"
    cluster.send_statsd(b"events:41|c")
    cluster.wait_for_reading(authority, reader, estimate=41, exact=True)
    assert "token" in cluster.get(authority).stderr
    assert cluster.get(reader).returncode == 1

    page = f"https://{cluster.address('coordinator', '7421/tcp')}"
    context = ssl.create_default_context(cafile=secrets / "ca.pem")
    bearer = f"Bearer {(secrets / 'read-token').read_text().strip()}"
    assert request(page, "/", None, context)[0] == 401
    assert request(page, "/", bearer, context)[0] == 200

    for service in ("coordinator", "site"):
        wait(lambda service=service: health(cluster.container(service)) == "healthy")
    url = cluster.prometheus
    wait(lambda: value(url, "tallywire_estimate + on() tallywire_site_events_total") == 82)
    mounted = cluster.container("prometheus").exec_run("ls /run/secrets").output
    assert mounted.split() == [b"ca.pem", b"read-token"]

    # A second address, a renewed certificate and a new read token, on the same volumes.
    (secrets / "read-token").unlink()
    run(["./make-secrets.sh", "127.0.0.2"], cluster.folder, cluster.environment)
    cluster.environment["PUBLISH_ON"] = "127.0.0.2"
    cluster.compose("up", "--detach", "--force-recreate")
    assert sorted(cluster.published_hosts()) == ["127.0.0.1"] * 2 + ["127.0.0.2"] * 2
    address = cluster.address("coordinator", "7420/tcp")
    outsider = fed_site(processes, address, authority, f"--token-file={secrets}/token", events=9)
    cluster.send_statsd(b"events:1|c")
    cluster.wait_for_reading(authority, reader, estimate=41 + 9 + 1, exact=True, sites=2)
    assert outsider.finish() == 0
    page = f"https://{cluster.address('coordinator', '7421/tcp')}"
    assert request(page, "/", bearer, context)[0] == 401
