"""Real proxies in front of a coordinator, with the recipes of docs/proxies.md."""

import shutil
import ssl
import tempfile
from pathlib import Path

import pytest

from tests.support.nginx import NGINX, SEARCH_PATH, await_listener, run_nginx
from tests.support.processes import ROOT, Parent, eventually, free_address
from tests.support.tools import tool

PROGRAMS = {"nginx": NGINX, "haproxy": shutil.which("haproxy", path=SEARCH_PATH)}
# Changes to the recipes, each from one text to another.
NO_TLS = {
    "nginx": {" ssl http2;": " http2;"},
    "haproxy": {" ssl crt /etc/tallywire/proxy-and-key.pem alpn h2": " proto h2"},
}
# Traefik would otherwise call its makers.
OFFLINE = "global: {checkNewVersion: false, sendAnonymousUsage: false}\n"


def start_proxy(processes, folder, program, upstream, tls, changes=None, reloadable=False):
    """Gives the process and its address. `tls` holds the files `tls_cert` and `tls_key`."""
    if not (path := tool(program) if program == "traefik" else PROGRAMS[program]):
        pytest.skip(f"needs {program}")
    folder, address = Path(tempfile.mkdtemp(dir=folder)), free_address()
    cert, key = tls["tls_cert"].read_text(), tls["tls_key"].read_text()
    for name, text in {
        "proxy.pem": cert,
        "proxy.key": key,
        "proxy-and-key.pem": cert + key,
    }.items():
        (folder / name).write_text(text)
    recipe = _recipe(program)
    places = {"443" if program == "nginx" else ":443": address, "10.0.0.5:7420": upstream}
    for old, new in {**(changes or {}), **places}.items():
        assert old in recipe, f"the recipe no longer has {old!r}"
        recipe = recipe.replace(old, new)
    recipe = recipe.replace("/etc/tallywire", str(folder))
    if program == "nginx":
        return run_nginx(processes, folder, recipe, address, reloadable), address
    if program == "traefik":
        static, routes = recipe.split("\f")
        (folder / "traefik.yaml").write_text(OFFLINE + static)
        (folder / "routes.yaml").write_text(routes)
        flags = [f"--configFile={folder / 'traefik.yaml'}"]
    else:
        (folder / "haproxy.cfg").write_text(f"global\n    maxconn 100\n    nbthread 1\n{recipe}")
        flags = [*(["-W"] if reloadable else []), "-db", "-f", folder / "haproxy.cfg"]
    process = processes.start([path, *flags], Parent)
    await_listener(process, address)
    if program == "traefik":  # It listens before it has read its routes.
        eventually(lambda: _shows_certificate(address, cert))
    return process, address


def _recipe(program):
    """The code in the program's section, with a form feed between two files."""
    sections = (ROOT / "docs/proxies.md").read_text().split("\n## ")
    [section] = [text for text in sections if text.lower().startswith(f"{program}\n")]
    return "\f".join(block.partition("\n")[2] for block in section.split("```")[1::2])


def _shows_certificate(address, cert):
    host, port = address.split(":")
    try:
        shown = ssl.get_server_certificate((host, int(port)), timeout=60)
    except OSError:
        return False
    return ssl.PEM_cert_to_DER_cert(shown) == ssl.PEM_cert_to_DER_cert(cert)
