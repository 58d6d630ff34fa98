"""A real nginx, in one process."""

import os
import shutil
import socket

from tests.support.processes import eventually, free_address

SEARCH_PATH = os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin"])
NGINX = shutil.which("nginx", path=SEARCH_PATH)

CONFIG = """
daemon off;
master_process off;
pid nginx.pid;
events {{}}
http {{
    client_body_temp_path temp;
    proxy_temp_path temp;
    fastcgi_temp_path temp;
    uwsgi_temp_path temp;
    scgi_temp_path temp;
    access_log logs/access.log combined;
    server {{
        listen {address} {listen};
        {directives}
    }}
}}
"""


def start_nginx(processes, folder, directives, listen=""):
    """Gives the process and its address."""
    address = free_address()
    (folder / "logs").mkdir(mode=0o755)
    config = CONFIG.format(address=address, listen=listen, directives=directives)
    (folder / "nginx.conf").write_text(config)
    nginx = processes.start([NGINX, "-p", folder, "-c", "nginx.conf", "-e", "stderr"])
    host, port = address.split(":")

    def listens():
        with socket.socket() as probe:
            return probe.connect_ex((host, int(port))) == 0

    eventually(listens, what=lambda: nginx.log)
    return nginx, address
