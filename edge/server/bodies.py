"""Finds the end of a request's body in the bytes that follow its head."""

from typing import Final, Protocol

import httptools

from backbone.config.model import Limits
from edge.http.messages import Refusal
from edge.http.pipe import Pipe
from edge.server.head import too_large

# Many clients read only once they have sent their whole upload. After an early answer, it is dropped for so long.
UPLOAD_LINGER_SECONDS: Final = 30.0


class BodyDecoder(Protocol):
    """Feeds one request's body to its pipe."""

    pipe: Pipe

    def feed(self, data: bytes) -> bytes:
        """Returns what belongs to the next request."""


class CountedBody:
    """A body of a stated length.

    Without a length it never ends, which is a tunnel.
    """

    def __init__(self, pipe: Pipe, length: int | None) -> None:
        self.pipe = pipe
        self._left = length

    def feed(self, data: bytes) -> bytes:
        if self._left is None:
            self.pipe.feed(data)
            return b""
        body, rest = data[: self._left], data[self._left :]
        self._left -= len(body)
        self.pipe.feed(body)
        if not self._left:
            self.pipe.end()
        return rest


class ChunkedBody:
    """A body in chunks, decoded by llhttp.

    Trailers are dropped (RFC 9110 §6.5.1). The `on_` methods are httptools' callbacks.
    """

    def __init__(self, pipe: Pipe, limits: Limits) -> None:
        self.pipe = pipe
        self._limits = limits
        self._size = 0
        self._since_data = 0
        self._complete = False
        self._parser = httptools.HttpRequestParser(self)
        self._parser.feed_data(b"POST / HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n")

    def feed(self, data: bytes) -> bytes:
        # The parser does not say where a message ended, so it gets the data in pieces that stop
        # wherever one can: after an empty line, which may have begun in the previous data.
        start = 0
        while start < len(data) and not self._complete:
            stop = start + 1 if start < 2 else (data.find(b"\n\r\n", start - 2) + 3)
            if stop <= start:
                stop = len(data)
            self._since_data += stop - start
            try:
                self._parser.feed_data(memoryview(data)[start:stop])
            except (httptools.HttpParserError, httptools.HttpParserUpgrade) as error:
                if isinstance(error.__context__, Refusal):
                    raise error.__context__ from None
                raise Refusal(400, f"the chunked body is not valid: {error}") from None
            if self._since_data > self._limits.headers:
                raise Refusal(431, f"the trailers take more than {self._limits.headers} bytes")
            start = stop
        if self._complete:
            self.pipe.end()
        return data[start:]

    def on_body(self, data: bytes) -> None:
        self._size += len(data)
        if self._size > self._limits.upload:
            raise too_large(self._limits)
        self._since_data = 0
        self.pipe.feed(data)

    def on_message_complete(self) -> None:
        self._complete = True
