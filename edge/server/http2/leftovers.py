"""Requests that are still arriving although their response has ended (RFC 9113 §8.1)."""

from edge.server.bodies import UPLOAD_LINGER_SECONDS
from edge.server.http2.frames import PING, frame
from edge.server.http2.outbox import Outbox


class _Leftover:
    def __init__(self) -> None:
        self.active = True
        self.since = 0.0


class Leftovers:
    """Says when to stop each with a reset. Never at once: curl drops a response that comes with its reset.

    A refused client is stopped when its answer to a ping shows that it has the response. After a success, clients
    expect to finish, so the rest is dropped for as long as it keeps coming.
    """

    def __init__(self, outbox: Outbox) -> None:
        self._outbox = outbox
        self._by_id: dict[int, _Leftover] = {}

    @property
    def count(self) -> int:
        return len(self._by_id)

    @property
    def oldest(self) -> int:
        return next(iter(self._by_id))

    def add(self, stream_id: int, refused: bool) -> None:
        self._by_id[stream_id] = _Leftover()
        if refused:
            self._ping(stream_id)

    def _ping(self, stream_id: int) -> None:
        self._outbox.add(frame(PING, 0, 0, stream_id.to_bytes(8)))

    def takes_frame(self, stream_id: int, last: bool) -> bool:
        if (leftover := self._by_id.get(stream_id)) is None:
            return False
        leftover.active = True
        if last:
            self.forget(stream_id)
            self._ping(stream_id)  # curl sees that the stream is over only when it next reads something.
        return True

    def forget(self, stream_id: int) -> None:
        self._by_id.pop(stream_id, None)

    def confirmed_by(self, ping: bytes) -> list[int]:
        return [stream_id] if (stream_id := int.from_bytes(ping)) in self._by_id else []

    def overdue(self, now: float) -> list[int]:
        """Called at each tick of the clock."""
        found = []
        for stream_id, leftover in self._by_id.items():
            leftover.since = leftover.since or now
            if not leftover.active or now - leftover.since > UPLOAD_LINGER_SECONDS:
                found.append(stream_id)
            leftover.active = False
        return found
