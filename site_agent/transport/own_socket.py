"""A socket whose descriptor the application may close, and get again for a file of its own."""

import errno
import os
import socket


class DescriptorLostError(OSError):
    def __init__(self) -> None:
        super().__init__(errno.EBADF, "the application closed the site's socket")


class OwnSocket:
    """Never reads, writes or closes a descriptor that has become someone else's."""

    def __init__(self, made: socket.socket) -> None:
        self._socket = made
        self._identity = self._identify()

    def __del__(self) -> None:
        self.close()  # The socket's own finalizer would not check.

    @property
    def is_lost(self) -> bool:
        identity = self._identify()
        return identity is None or identity != self._identity

    def get(self) -> socket.socket:
        """For one use, at once."""
        if self.is_lost:
            raise DescriptorLostError
        return self._socket

    def fileno(self) -> int:
        return self._socket.fileno()

    def close(self) -> None:
        if not self.is_lost:
            self._socket.close()
        elif self.fileno() >= 0:
            self._socket.detach()

    def _identify(self) -> tuple[int, int] | None:
        try:
            status = os.fstat(self.fileno())
        except OSError:
            return None
        return status.st_dev, status.st_ino
