"""The image's health check: asks the coordinator or site in this container for /healthz.

With --alive, any answer passes. That suits whatever restarts or drops a container that fails, as a
process whose state folder is full answers 503 and still counts.
"""

import http.client
import os
import ssl
import sys

TIMEOUT_SECONDS = 15


def ask(connection: http.client.HTTPConnection) -> tuple[int, str]:
    connection.request("GET", "/healthz")
    response = connection.getresponse()
    return response.status, response.read().decode().strip()


def check(address: str) -> tuple[int, str]:
    host, _, port = address.rpartition(":")
    host = {"": "127.0.0.1", "0.0.0.0": "127.0.0.1", "[::]": "::1"}.get(host, host.strip("[]"))
    try:
        return ask(http.client.HTTPConnection(host, int(port), timeout=TIMEOUT_SECONDS))
    except (ConnectionResetError, http.client.HTTPException):
        # It speaks TLS. Nothing secret is sent, and its certificate is for its public name.
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
        return ask(
            http.client.HTTPSConnection(host, int(port), timeout=TIMEOUT_SECONDS, context=context)
        )


def main() -> None:
    if sys.argv[1:] not in ([], ["--alive"]):
        sys.exit(f"cannot take {' '.join(sys.argv[1:])!r}; the only flag is --alive")
    address = os.environ.get("TALLYWIRE_HTTP", "")
    try:
        status, text = check(address)
    except (OSError, ValueError, http.client.HTTPException) as error:
        sys.exit(f"no answer on {address!r} ({error}); set TALLYWIRE_HTTP, not --http")
    print(text)
    sys.exit(status != 200 and "--alive" not in sys.argv)


if __name__ == "__main__":
    main()
