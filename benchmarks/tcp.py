"""What has crossed this process's TCP connections, as Linux counts it."""

import socket
import struct
from typing import NamedTuple

import psutil

# IPv4, TCP and its timestamp option. Link-layer frames are left out.
HEADER_BYTES = 52

# From struct tcp_info: bytes_received, segs_out, segs_in and bytes_sent.
_TCP_INFO = struct.Struct("128x Q I I 56x Q")


class Crossed(NamedTuple):
    """Both directions, from the handshake on, with bare acknowledgements and keepalives."""

    payload_bytes: int
    segments: int
    local_ports: frozenset[int]

    @property
    def wire_bytes(self) -> int:
        return self.payload_bytes + HEADER_BYTES * self.segments


def crossed(server_port: int | None = None) -> Crossed:
    """Sums the connections that are open to that port, or to any."""
    payload, segments, ports = 0, 0, set()
    for connection in psutil.Process().net_connections("tcp"):
        if connection.raddr and server_port in (None, connection.raddr.port):
            with socket.fromfd(connection.fd, connection.family, connection.type) as copy:
                info = copy.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
            received, segments_out, segments_in, sent = _TCP_INFO.unpack(info)
            payload += received + sent
            segments += segments_out + segments_in
            ports.add(connection.laddr.port)
    return Crossed(payload, segments, frozenset(ports))
