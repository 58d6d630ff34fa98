"""The health check and make-secrets.sh, against real coordinators."""

import shutil
import subprocess
import sys

import pytest

from tallywire import Client
from tests.support.processes import ROOT, free_address

needs_openssl = pytest.mark.skipif(not shutil.which("openssl"), reason="needs openssl")


def health_check(address, *flags):
    command = [sys.executable, "-I", "-S", ROOT / "deploy/healthcheck.py", *flags]
    return subprocess.run(command, env={"TALLYWIRE_HTTP": address}, capture_output=True, text=True)


def make_secrets(folder, *names):
    command = [ROOT / "deploy/secure/make-secrets.sh", *names]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True)


def test_health_check_finds_a_listener_on_every_interface_through_loopback(processes):
    port = processes.coordinator().http.rpartition(":")[2]
    for address in (f"0.0.0.0:{port}", f":{port}", f"127.0.0.1:{port}"):
        done = health_check(address)
        assert (done.returncode, done.stdout) == (0, "ok\n")


@pytest.mark.parametrize("address", [free_address, str])
def test_health_check_fails_in_one_line_without_a_listener(address):
    done = health_check(address())
    assert done.returncode == 1
    assert done.stderr.count("\n") == 1
    assert "TALLYWIRE_HTTP" in done.stderr


def test_health_check_refuses_an_unknown_flag():
    done = health_check(free_address(), "--live")
    assert (done.returncode, done.stderr) == (1, "cannot take '--live'; the only flag is --alive\n")


@needs_openssl
def test_renewed_certificate_works_with_the_first_token_and_authority(processes, tmp_path):
    secrets = tmp_path / "secrets"
    assert make_secrets(tmp_path).returncode == 0
    first = {path.name: path.read_bytes() for path in secrets.iterdir()}
    renewal = make_secrets(tmp_path, "counts.example.org", "192.0.2.1", "2001:db8::1")
    assert "DNS:counts.example.org,IP:192.0.2.1,IP:2001:db8::1" in renewal.stdout
    changed = {path.name for path in secrets.iterdir() if path.read_bytes() != first[path.name]}
    assert changed == {"coordinator.pem", "coordinator.key"}
    assert secrets.stat().st_mode & 0o077 == 0

    flags = ["--token-file=token", "--tls-cert=coordinator.pem", "--tls-key=coordinator.key"]
    coordinator = processes.coordinator(*flags, cwd=secrets)
    token = first["token"].decode()
    with Client(coordinator.address, token=token, tls_ca=secrets / "ca.pem") as client:
        assert client.list() == []
    assert health_check(coordinator.http.removeprefix("https://")).returncode == 0


@pytest.mark.parametrize("name", ["", "--help", "a b", "a,DNS:b", "https://a.example.org"])
def test_make_secrets_refuses_what_is_no_name(tmp_path, name):
    done = make_secrets(tmp_path, name)
    assert done.returncode == 2
    assert done.stderr.startswith("error: ")
    assert not list(tmp_path.iterdir())
