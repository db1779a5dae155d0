"""The streams of one connection, from a request's fields to the end of its response."""

import logging
from collections.abc import Callable

from edge.http.fields import EXPECT
from edge.http.headers import Line
from edge.http.messages import Refusal, Request
from edge.server.http2.budget import Budget
from edge.server.http2.frames import (
    DEFAULT_WINDOW,
    FRAME_SIZE,
    LARGEST,
    RST_STREAM,
    WINDOW_UPDATE,
    Code,
    ConnectionFault,
    StreamFault,
    number_frame,
)
from edge.server.http2.leftovers import Leftovers
from edge.server.http2.outbox import Outbox
from edge.server.http2.requests import check_trailers, read_request
from edge.server.http2.stream import Owner, Stream
from edge.server.http2.uploads import CONNECTION_WINDOW
from edge.server.service import Service

log = logging.getLogger(__name__)

# Frames may be on their way for streams that the edge has reset. So many of those are remembered.
_RESETS_REMEMBERED = 1024
# Less data than this, for a stream that is over, counts as a frame that carries nothing.
_LEAST_OF_AN_UPLOAD = 1024


class Multiplexer(Owner):
    """Opens a stream for each request, hands it to the pipeline, and takes each frame to its stream."""

    def __init__(
        self, service: Service, outbox: Outbox, secure: bool, remote: str, over_capacity: bool
    ) -> None:
        super().__init__(service, outbox)
        self.budget = Budget()
        self.streams: dict[int, Stream] = {}
        self._secure, self._remote = secure, remote
        self._trusted = service.trusts(remote)
        self._was_reset: dict[int, None] = {}
        self._leftovers = Leftovers(outbox)
        self.last_id = 0
        # The numbers that the client last jumped over.
        self._skipped = range(0)
        # Lowered by the final GOAWAY.
        self.last_accepted = LARGEST
        self.over_capacity = over_capacity
        self.on_idle: Callable[[], None] | None = None
        # Bytes of DATA since the connection's window was reopened, and since uploads were last seen to move.
        self._uncredited = self._uploaded = 0

    def on_headers(self, stream_id: int, decoded: list[Line], last: bool) -> None:
        if stream_id <= self.last_id or not stream_id & 1:
            self._on_trailers(stream_id, decoded, last)
            return
        if stream_id > self.last_id + 2:
            self._skipped = range(self.last_id + 1, stream_id)
        self.last_id = stream_id
        service = self.service
        if len(self.streams) >= service.limits.streams or stream_id > self.last_accepted:
            raise StreamFault("no more streams are taken", Code.REFUSED_STREAM)
        try:
            if self.over_capacity:
                raise Refusal(503, "this edge has too many connections", [(b"Retry-After", b"1")])
            request = read_request(decoded, service, self._remote, self._secure, self._trusted)
        except Refusal as refusal:
            self.budget.count_reset(service.limits.resets)
            stream = self._open(stream_id, not last)
            stream.answers_head = (b":method", b"HEAD") in decoded
            self._answer_with(stream, refusal)
            return
        if last and request.length:
            raise StreamFault("the body does not match Content-Length")
        stream = self._open(stream_id, not last)
        stream.stated_length, stream.answers_head = request.length, request.is_head
        if last or request.length == 0:
            service.pipeline.answer(request, stream)
        elif request.length is None and (request.is_get or request.is_head):
            self._await_body(stream, request)
        else:
            request.body = stream.open_upload()
            service.pipeline.answer(request, stream)

    def _await_body(self, stream: Stream, request: Request) -> None:
        """Some clients end every request with a frame of its own. A GET with a body would go past the cache."""
        stream.undecided = request
        if request.fields.groups & EXPECT:
            stream.interim(100, [])

    def _receive(self, stream: Stream, data: bytes, padding: int, last: bool) -> None:
        request = stream.undecided
        if request is not None and data:
            request.body = stream.open_upload()
        stream.receive(data, padding, last)
        if request is not None and (data or last):
            stream.undecided = None
            self.service.pipeline.answer(request, stream)

    def _answer_with(self, stream: Stream, refusal: Refusal) -> None:
        fields, body = self.service.pipeline.refuse(refusal, self._remote)
        stream.start(refusal.status, b"", fields, len(body))
        stream.write(body, True)

    def _open(self, stream_id: int, receiving: bool) -> Stream:
        stream = self.streams[stream_id] = Stream(self, stream_id, receiving)
        return stream

    def _refuse(self, stream: Stream, refusal: Refusal) -> None:
        if stream.undecided is not None:
            stream.upload = stream.undecided = None
            self._answer_with(stream, refusal)
        elif stream.committed or stream.producer is None:
            self.reset(stream.id, Code.CANCEL)
        else:
            stream.upload = None
            stream.producer.fail(refusal)

    def _find(self, stream_id: int) -> Stream | None:
        """None if it is closed."""
        if stream_id > self.last_id or not stream_id & 1:
            raise ConnectionFault(f"stream {stream_id} was never opened")
        return self.streams.get(stream_id)

    def _on_trailers(self, stream_id: int, decoded: list[Line], last: bool) -> None:
        """They are dropped (RFC 9110 §6.5.1)."""
        self.count_idle_frame()
        if (stream := self._find(stream_id)) is None:
            if stream_id in self._skipped:
                raise ConnectionFault(f"stream {stream_id} comes after a higher one")
            if not self._is_ignored(stream_id, last):
                raise ConnectionFault(f"stream {stream_id} is closed", Code.STREAM_CLOSED)
            return
        stream.check_receiving()
        if not last:
            raise StreamFault("trailers must end the request")
        try:
            check_trailers(decoded, self.service.head_limit)
            self._receive(stream, b"", 0, True)
        except Refusal as refusal:
            stream.receiving = False
            self._refuse_body(stream, refusal)

    def on_data(self, stream_id: int, data: bytes, padding: int, last: bool) -> None:
        stream = self._find(stream_id)
        self._uncredited += len(data) + padding
        if self._uncredited >= CONNECTION_WINDOW // 4:
            self.outbox.add(number_frame(WINDOW_UPDATE, 0, self._uncredited))
            self._uncredited = 0
        if not data or (stream is None and len(data) < _LEAST_OF_AN_UPLOAD):
            self.count_idle_frame()
        if stream is None:
            if not self._is_ignored(stream_id, last):
                raise StreamFault("the stream is closed", Code.STREAM_CLOSED)
            return
        self._uploaded += len(data)
        try:
            self._receive(stream, data, padding, last)
        except Refusal as refusal:
            self._refuse_body(stream, refusal)

    def _is_ignored(self, stream_id: int, last: bool) -> bool:
        """Whether the client may have sent a frame before it knew that the stream was over (RFC 9113 §5.1)."""
        return self._leftovers.takes_frame(stream_id, last) or stream_id in self._was_reset

    def _refuse_body(self, stream: Stream, refusal: Refusal) -> None:
        self.budget.count_reset(self.service.limits.resets)
        self._refuse(stream, refusal)

    def open_window(self) -> None:
        self.outbox.add(number_frame(WINDOW_UPDATE, 0, CONNECTION_WINDOW - DEFAULT_WINDOW))
        self.outbox.flush_soon()

    def on_window_update(self, stream_id: int, size: int) -> None:
        if not stream_id:
            self.outbox.window += size
            if not size:
                raise ConnectionFault("a window cannot grow by 0")
            if self.outbox.window > LARGEST:
                raise ConnectionFault("the window is too large", Code.FLOW_CONTROL_ERROR)
        elif (stream := self._find(stream_id)) is not None:
            stream.window += size
            if not size:
                raise StreamFault("a window cannot grow by 0")
            if stream.window > LARGEST:
                raise StreamFault("the window is too large", Code.FLOW_CONTROL_ERROR)
            self.outbox.offer(stream)

    def on_initial_window(self, size: int) -> None:
        change, self.outbox.initial_window = size - self.outbox.initial_window, size
        for stream in self.streams.values():
            stream.window += change
            if stream.window > LARGEST:
                raise ConnectionFault("a stream's window is too large", Code.FLOW_CONTROL_ERROR)
            self.outbox.offer(stream)

    def on_reset(self, stream_id: int) -> None:
        if (stream := self._find(stream_id)) is not None:
            self._retire(stream)
            stream.stop_answering()
        self._leftovers.forget(stream_id)
        self.budget.count_reset(self.service.limits.resets)

    def on_fault(self, stream_id: int, fault: StreamFault) -> None:
        """These count as the client's resets: they free a place for a new request just as well."""
        log.debug("reset stream %d of %s: %s", stream_id, self._remote, fault)
        self.reset(stream_id, fault.code)
        self.budget.count_reset(self.service.limits.resets)

    def count_idle_frame(self) -> None:
        self.budget.count_idle_frame(self.outbox.useful)

    def reset(self, stream_id: int, code: Code) -> None:
        if (stream := self.streams.get(stream_id)) is not None:
            self._retire(stream)
            stream.stop_answering()
        self._send_reset(stream_id, code)

    def _send_reset(self, stream_id: int, code: Code) -> None:
        self.outbox.add(number_frame(RST_STREAM, stream_id, code))
        self.outbox.flush_soon()
        self._leftovers.forget(stream_id)
        self._was_reset[stream_id] = None
        if len(self._was_reset) > _RESETS_REMEMBERED:
            del self._was_reset[next(iter(self._was_reset))]

    def finish(self, stream: Stream) -> None:
        """The whole response is in the outbox."""
        self._retire(stream)
        if stream.receiving:
            self._leftovers.add(stream.id, stream.refuses)
            if self._leftovers.count > self.service.limits.streams:
                self._send_reset(self._leftovers.oldest, Code.NO_ERROR)

    def on_ping_answer(self, payload: bytes) -> None:
        for stream_id in self._leftovers.confirmed_by(payload):
            self._send_reset(stream_id, Code.NO_ERROR)

    def _retire(self, stream: Stream) -> None:
        del self.streams[stream.id]
        stream.close()
        if not self.streams and self.on_idle is not None:
            self.on_idle()

    def drop_all(self) -> None:
        for stream in list(self.streams.values()):
            self._retire(stream)
            stream.stop_answering()

    def end_stalled(self, now: float, connection_moved: bool) -> None:
        timeout = self.service.limits.stall_timeout
        for stream_id in self._leftovers.overdue(now):
            self._send_reset(stream_id, Code.NO_ERROR)
        # A client may send its uploads one after another; and one that does not read has seen no new window.
        uploads_may_wait = self._uploaded >= FRAME_SIZE or self.outbox.blocked
        if uploads_may_wait:
            self._uploaded = 0
        for stream in list(self.streams.values()):
            if stream.unsent:
                client_is_late = stream.window <= 0 or not connection_moved
            else:
                client_is_late = stream.awaits_client and not uploads_may_wait
            if stream.active or not client_is_late:
                stream.active, stream.since = False, now
            elif now - stream.since > timeout:
                stream.since = now
                self._refuse(stream, Refusal(408, f"no more of the body came for {timeout:g} s"))
                self.outbox.flush_soon()
