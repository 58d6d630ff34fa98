"""A real nginx."""

import os
import shutil
import socket

from tests.support.processes import Parent, eventually, free_address

SEARCH_PATH = os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin"])
NGINX = shutil.which("nginx", path=SEARCH_PATH)

CONFIG = """
daemon off;
master_process {master};
pid nginx.pid;
events {{}}
http {{
    client_body_temp_path temp;
    proxy_temp_path temp;
    fastcgi_temp_path temp;
    uwsgi_temp_path temp;
    scgi_temp_path temp;
    access_log logs/access.log combined;
    {server}
}}
"""


def start_nginx(processes, folder, directives, listen=""):
    """Gives the process and its address."""
    address = free_address()
    server = f"server {{\nlisten {address} {listen};\n{directives}\n}}"
    return run_nginx(processes, folder, server, address), address


def run_nginx(processes, folder, server, address, reloadable=False):
    (folder / "logs").mkdir(mode=0o755)
    master = "on" if reloadable else "off"
    (folder / "nginx.conf").write_text(CONFIG.format(server=server, master=master))
    command = [NGINX, "-p", folder, "-c", "nginx.conf", "-e", "stderr"]
    nginx = processes.start(command, Parent)
    await_listener(nginx, address)
    return nginx


def await_listener(process, address):
    host, port = address.split(":")

    def listens():
        assert process.popen.poll() is None, process.log
        with socket.socket() as probe:
            return probe.connect_ex((host, int(port))) == 0

    eventually(listens, what=lambda: process.log)
