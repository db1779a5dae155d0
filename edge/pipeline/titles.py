"""Delivers the manifest of a signed title."""

from collections.abc import Callable

from edge.http.messages import Bytes, Sink
from edge.pipeline.taps import Tap
from edge.playlists import MAX_MANIFEST_BYTES


class SignedManifest(Tap):
    """Holds a manifest back until it is whole, and sends what `edit` makes of it. A longer one goes as it is."""

    def __init__(self, inner: Sink, edit: Callable[[bytes], bytes], answers_head: bool) -> None:
        super().__init__(inner)
        self._edit = edit
        self._answers_head = answers_head
        self._head: tuple[bytes, bytes, int | None] | None = None
        self._parts: list[bytes] = []
        self._size = 0

    def start(self, status: int, reason: bytes, fields: bytes, length: int | None) -> None:
        self._head = (reason, fields, length) if status == 200 and not self._answers_head else None
        if self._head is None:
            self.inner.start(status, reason, fields, None if status == 200 else length)

    def write(self, data: Bytes, last: bool) -> bool:
        if self._head is None:
            return self.inner.write(data, last)
        self._parts.append(bytes(data))
        self._size += len(data)
        if not last and self._size <= MAX_MANIFEST_BYTES:
            return True
        reason, fields, length = self._head
        body = b"".join(self._parts)
        self._head, self._parts = None, []
        if self._size <= MAX_MANIFEST_BYTES:
            body = self._edit(body)
            length = len(body)
        self.inner.start(200, reason, fields, length)
        return self.inner.write(body, last)
