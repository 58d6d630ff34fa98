"""Real nginx and HAProxy in front of a coordinator, with the recipes of docs/proxies.md."""

import shutil
import tempfile
from pathlib import Path

import pytest

from tests.support.nginx import NGINX, SEARCH_PATH, await_listener, run_nginx
from tests.support.processes import ROOT, Parent, free_address

PROGRAMS = {"nginx": NGINX, "haproxy": shutil.which("haproxy", path=SEARCH_PATH)}
# Changes to the recipes, each from one text to another.
NO_TLS = {
    "nginx": {" ssl http2;": " http2;"},
    "haproxy": {" ssl crt /etc/tallywire/proxy-and-key.pem alpn h2": " proto h2"},
}


def start_proxy(processes, folder, program, upstream, tls, changes=None, reloadable=False):
    """Gives the process and its address. `tls` holds the files `tls_cert` and `tls_key`."""
    if not PROGRAMS[program]:
        pytest.skip(f"needs {program}")
    folder, address = Path(tempfile.mkdtemp(dir=folder)), free_address()
    cert, key = tls["tls_cert"].read_text(), tls["tls_key"].read_text()
    for name, text in {
        "proxy.pem": cert,
        "proxy.key": key,
        "proxy-and-key.pem": cert + key,
    }.items():
        (folder / name).write_text(text)
    recipe = (ROOT / "docs/proxies.md").read_text().split(f"```{program}\n")[1].split("```")[0]
    port = "443" if program == "nginx" else ":443"
    places = {f" {port} ": f" {address} ", "10.0.0.5:7420": upstream}
    for old, new in {**(changes or {}), **places}.items():
        assert old in recipe, f"the recipe no longer has {old!r}"
        recipe = recipe.replace(old, new)
    recipe = recipe.replace("/etc/tallywire", str(folder))
    if program == "nginx":
        return run_nginx(processes, folder, recipe, address, reloadable), address
    (folder / "haproxy.cfg").write_text(f"global\n    maxconn 100\n    nbthread 1\n{recipe}")
    master = ["-W"] if reloadable else []
    command = [PROGRAMS[program], *master, "-db", "-f", folder / "haproxy.cfg"]
    haproxy = processes.start(command, Parent)
    await_listener(haproxy, address)
    return haproxy, address
