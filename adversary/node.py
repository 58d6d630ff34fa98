"""One process of a local cluster: a coordinator, or some sites.

It lives as long as its standard input is open, so it ends with its parent however that ends.
"""

import json
import logging
import os
import sys
import threading
from typing import Any

from tallywire import process


def _exit_when_orphaned() -> None:
    while os.read(0, 1):
        pass
    os._exit(0)


def _coordinator(settings: dict[str, Any]) -> None:
    from coordinator import server
    from tallywire.protocols.settings import Settings
    from tallywire.wire.address import Address

    def ready(address: Address, url: str) -> None:
        print(address, url, flush=True)

    free_port = Address("127.0.0.1", 0)
    server.run(server.Options(free_port, free_port, Settings(**settings), lab=True), ready)


def _sites(coordinator: str, names: list[str]) -> None:
    from site_agent.daemon.lab import serve_lab
    from site_agent.runtime.agent import Agent, AgentOptions
    from tallywire.wire.address import Address, Addresses
    from tallywire.wire.security import Security

    agents = [Agent(AgentOptions(Addresses.parse(coordinator), name=name)) for name in names]
    with serve_lab(agents, Address("127.0.0.1", 0), Security()):
        for agent in agents:
            agent.start()
        threading.Event().wait()


def main() -> None:
    threading.Thread(target=_exit_when_orphaned, daemon=True).start()
    process.prepare()
    process.log_to_stderr(logging.WARNING)
    if sys.argv[1] == "coordinator":
        _coordinator(json.loads(sys.argv[2]))
    else:
        _sites(sys.argv[2], sys.argv[3:])


if __name__ == "__main__":
    main()
