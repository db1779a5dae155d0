"""A body that is sent from its file, without passing through the process."""

import contextlib
import os


class FileBody:
    """An open file whose bytes have just been checked, and so are in the page cache. It closes with its last user."""

    def __init__(self, descriptor: int, size: int) -> None:
        self._descriptor = descriptor
        self.size = size

    def __del__(self) -> None:
        os.close(self._descriptor)

    def send_to(self, socket: int) -> int:
        """As much as the socket takes at once. Whoever sends the rest finds out what is wrong with it."""
        with contextlib.suppress(OSError):
            return os.sendfile(socket, self._descriptor, 0, self.size)
        return 0

    def read_from(self, start: int) -> bytes:
        return os.pread(self._descriptor, self.size - start, start) if start < self.size else b""
