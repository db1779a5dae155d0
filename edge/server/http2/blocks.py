"""Decompresses a request's header block (RFC 7541)."""

from edge.http.bytework import HpackDecoder
from edge.http.headers import Line
from edge.server.http2.frames import Code, ConnectionFault


class BlockDecoder:
    """One connection's HPACK state, with a ceiling on what a block may expand to."""

    __slots__ = ("_decode", "ceiling")

    def __init__(self, ceiling: int) -> None:
        self.ceiling = ceiling
        self._decode = HpackDecoder().decode

    def decode(self, block: bytes) -> list[Line]:
        try:
            return self._decode(block, self.ceiling)
        except OverflowError:
            raise self.too_large() from None
        except ValueError as error:
            raise ConnectionFault(
                f"the headers are not valid HPACK: {error}", Code.COMPRESSION_ERROR
            ) from None

    def too_large(self) -> ConnectionFault:
        return ConnectionFault(f"the headers take more than {self.ceiling} bytes", Code.ENHANCE_YOUR_CALM)
