"""TLS between a socket's transport and an HTTP connection.

The event loop's own TLS transport does not fit: it cannot take bytes that came with a PROXY header, does not
report what the socket has yet to send, cannot half-close, holds a 256 KiB buffer for each connection, and
drops what it has received if the other side closes while reading is paused.
"""

import asyncio
import contextlib
import ssl
from collections import deque
from collections.abc import Callable, Iterable
from typing import Any, Final, cast

from edge.http.messages import Bytes

_RECORD_BYTES: Final = 16 * 1024
# Bodies are encrypted only as the socket takes them, so that a slow reader costs no copy of its body.
_BATCH_BYTES: Final = 4 * _RECORD_BYTES
# Of handshake messages and alerts, for a side that keeps asking for them and does not read.
_MAX_UNREAD_ANSWERS: Final = 4 * _RECORD_BYTES


class TlsTransport:
    """Speaks TLS. To asyncio it is the protocol of `raw`, and the transport of the protocol above it.

    `opening` hears of a connection that is lost during the handshake. After the handshake, `on_ready` gets
    this transport and the name agreed by ALPN, and must call `set_protocol`. With `server_name` it is the
    client, and `data_received(b"")` starts the handshake.
    """

    def __init__(
        self,
        raw: Any,
        context: ssl.SSLContext,
        opening: object,
        on_ready: Callable[[asyncio.Transport, str | None], object],
        server_name: str | None = None,
    ) -> None:
        self.raw: Any = raw
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._session = context.wrap_bio(self._incoming, self._outgoing, server_name is None, server_name)
        # Looked up once, since compiled code has no cache for the methods of other modules.
        self._feed, self._decrypt = self._incoming.write, self._session.read
        self._encrypt, self._drain, self._send = self._session.write, self._outgoing.read, raw.write
        self._failure: ssl.SSLError | None = None
        self._protocol: Any = opening
        self._on_ready: Callable[[asyncio.Transport, str | None], object] | None = on_ready
        self._backlog: deque[memoryview] | None = None
        self._reading = self._writing = True
        # Without it, anyone on the way may have cut the stream short.
        self.got_close_notify = False
        self._socket_full = self._paused = self._closing = self._notified = False
        self._is_client = server_name is not None
        # A handshake has begun again, and nothing can be encrypted until more of it arrives.
        self._mid_handshake = False
        self._unread_answers = 0

    def data_received(self, data: bytes) -> None:
        if not self._reading:
            return
        self._feed(data)
        if self._on_ready is not None and not self._shake_hands():
            return
        parts: list[bytes] = []
        # Only a server can start a new handshake, so requests to the edge are spared the look.
        ended, may_owe_answer = False, self._is_client
        try:
            while self._incoming.pending:
                if not (part := self._decrypt(_RECORD_BYTES)):
                    ended = True
                    break
                parts.append(part)
        except ssl.SSLWantReadError:
            may_owe_answer = True
        except ssl.SSLZeroReturnError:
            ended = True
        except ssl.SSLError as error:
            self._failure = error
            self.abort()
            return
        self.got_close_notify = ended
        if may_owe_answer or self._mid_handshake:
            self._go_on_shaking_hands()
        if parts and self._reading:
            self._protocol.data_received(b"".join(parts))
        if ended and not self.eof_received():
            self.close()

    def _shake_hands(self) -> bool:
        try:
            self._session.do_handshake()
        except ssl.SSLError as error:
            self._send(self._drain())
            if not isinstance(error, ssl.SSLWantReadError):
                self._failure = error
                self.close()
            return False
        self._send(self._drain())
        on_ready, self._on_ready = self._on_ready, None
        assert on_ready
        on_ready(cast(asyncio.Transport, self), self._session.selected_alpn_protocol())
        return True

    def _go_on_shaking_hands(self) -> None:
        """Reading can leave something to send: the next step of a renegotiation, or the alert that refuses one."""
        if self._outgoing.pending and not self.raw.is_closing():
            answer = self._drain()
            self._send(answer)
            self._unread_answers = self._unread_answers + len(answer) if self._socket_full else 0
            if self._unread_answers > _MAX_UNREAD_ANSWERS:
                self.abort()
        if self._mid_handshake:
            self._mid_handshake = False
            self._resume()

    def eof_received(self) -> bool:
        """For both the other side's close_notify and its FIN, of which the protocol hears the first."""
        was_reading, self._reading = self._reading, False
        if self._notified or (was_reading and not self._protocol.eof_received()):
            self.close()
        elif self._mid_handshake:
            self.abort()
        return True

    def connection_lost(self, exc: Exception | None) -> None:
        self._closing, self._writing, self._backlog, self._on_ready = True, False, None, None
        # Without the cycle, both are freed at once.
        protocol, self._protocol = self._protocol, asyncio.Protocol()
        protocol.connection_lost(self._failure or exc)

    def pause_writing(self) -> None:
        self._socket_full = True
        self._pause()

    def _pause(self) -> None:
        if not self._paused:
            self._paused = True
            self._protocol.pause_writing()

    def resume_writing(self) -> None:
        self._socket_full = False
        # Not from inside the transport's own write.
        asyncio.get_running_loop().call_soon(self._resume)

    def _resume(self) -> None:
        self._flush()
        if self._paused and not (self._socket_full or self._mid_handshake or self.raw.is_closing()):
            self._paused = False
            self._protocol.resume_writing()

    def write(self, data: Bytes | bytearray) -> None:
        if self._paused or len(data) > _BATCH_BYTES:
            self.writelines((data,))
        elif self._writing and data:
            try:
                self._encrypt(data)
            except ssl.SSLWantReadError:
                self.writelines((data,))
            except ssl.SSLError:
                self.abort()
            else:
                self._send(self._drain())

    def writelines(self, list_of_data: Iterable[Bytes | bytearray]) -> None:
        if self._writing:
            self._backlog = self._backlog or deque()
            self._backlog.extend([memoryview(data) for data in list_of_data if data])
            self._flush()

    def _flush(self) -> None:
        while self._backlog and not self._socket_full and not self.raw.is_closing():
            batch = _take(self._backlog, _BATCH_BYTES)
            try:
                self._encrypt(batch)
            except ssl.SSLWantReadError:
                self._backlog.appendleft(memoryview(batch))
                self._wait_for_handshake()
                return
            except ssl.SSLError:
                self.abort()
                return
            self._send(self._drain())
        if not self._backlog:
            self._backlog = None
            if not self._writing:
                self._finish()

    def _wait_for_handshake(self) -> None:
        if self._reading:
            self._mid_handshake = True
            self._send(self._drain())
            self._pause()
        else:
            self.abort()  # The rest of it would never be read.

    def _finish(self) -> None:
        if self.raw.is_closing():
            return
        if not self._notified and self._on_ready is None:
            self._notified = True
            with contextlib.suppress(ssl.SSLError):
                self._session.unwrap()
            self._send(self._drain())
        if self._closing or not self._reading:
            self.raw.close()
        elif not self.raw.is_closing():
            self._reading = False
            self.raw.write_eof()

    def can_write_eof(self) -> bool:
        return True

    def write_eof(self) -> None:
        """Once all is sent, what the other side still sends is dropped."""
        self._writing = False
        self._flush()

    def close(self) -> None:
        self._closing, self._reading = True, False
        self.write_eof()

    def abort(self) -> None:
        self._closing, self._reading, self._writing, self._backlog = True, False, False, None
        self.raw.abort()

    def is_closing(self) -> bool:
        return self._closing or self.raw.is_closing()

    def set_protocol(self, protocol: object) -> None:
        self._protocol = protocol

    def pause_reading(self) -> None:
        self.raw.pause_reading()

    def resume_reading(self) -> None:
        self.raw.resume_reading()

    def set_write_buffer_limits(self, high: int | None = None, low: int | None = None) -> None:
        self.raw.set_write_buffer_limits(high, low)

    def get_write_buffer_size(self) -> int:
        return int(self.raw.get_write_buffer_size()) + sum(map(len, self._backlog or ()))

    def get_extra_info(self, name: str, default: Any = None) -> Any:
        return self._session if name == "ssl_object" else self.raw.get_extra_info(name, default)


def _take(backlog: deque[memoryview], room: int) -> Bytes:
    """Joins small parts, since each write makes a record of its own."""
    parts = []
    while backlog and room:
        part = backlog.popleft()
        if len(part) > room:
            backlog.appendleft(part[room:])
            part = part[:room]
        parts.append(part)
        room -= len(part)
    return parts[0] if len(parts) == 1 else b"".join(parts)
