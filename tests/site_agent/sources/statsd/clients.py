import socket
import threading


def connect(source):
    scheme, _, path = source.address.partition(":")
    if scheme.startswith("unix"):
        family, address = socket.AF_UNIX, path
    else:
        host, _, port = source.address.removeprefix("tcp://").rpartition(":")
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        address = host.strip("[]"), int(port)
    is_stream = scheme in ("tcp", "unixstream")
    sender = socket.socket(family, socket.SOCK_STREAM if is_stream else socket.SOCK_DGRAM)
    sender.settimeout(30 if is_stream else None)
    sender.connect(address)
    return sender


def drain(source):
    stop = threading.Event()
    stop.set()
    source.run(stop)


def prefixed(packet):
    return len(packet).to_bytes(4, "little") + packet
