"""Decompresses a request's header block (RFC 7541), with jh2's decoder."""

from typing import Any

from edge.server.http2.frames import Code, ConnectionFault

try:
    from jh2._hazmat import Decoder, OversizedHeaderListError
except ImportError:
    from jh2.hpack import Decoder, OversizedHeaderListError

# A name and a value. The compiled decoder adds a third item, which nothing here needs.
Field = tuple[bytes, ...]


class BlockDecoder:
    """One connection's HPACK state, with a ceiling on what a block may expand to."""

    __slots__ = ("_decoder", "ceiling")

    def __init__(self, ceiling: int) -> None:
        self.ceiling = ceiling
        self._decoder: Any = Decoder(ceiling)

    def decode(self, block: bytes) -> list[Field]:
        if not _is_whole(block):
            raise ConnectionFault("the header block is not valid HPACK", Code.COMPRESSION_ERROR)
        try:
            fields: list[Field] = self._decoder.decode(block, True)
        except OversizedHeaderListError:
            raise self.too_large() from None
        except (KeyboardInterrupt, SystemExit):
            raise
        except BaseException:  # A panic in compiled code is no `Exception`.
            raise ConnectionFault("the header block is not valid HPACK", Code.COMPRESSION_ERROR) from None
        return fields

    def too_large(self) -> ConnectionFault:
        return ConnectionFault(f"the headers take more than {self.ceiling} bytes", Code.ENHANCE_YOUR_CALM)


def _is_whole(block: bytes) -> bool:
    """The compiled decoder panics, on stderr, at a block that stops inside a field."""
    at, size, only_updates = 0, len(block), True
    try:
        while at < size:
            first = block[at]
            if 0x80 <= first < 0xFF:
                at += 1
            elif first == 0xFF:
                at = _integer(block, at, 0x7F)[1]
            elif first & 0xE0 == 0x20:
                if not only_updates:
                    return False
                at = _integer(block, at, 0x1F)[1]
                continue
            else:
                name_index, at = _integer(block, at, 0x3F if first & 0x40 else 0x0F)
                if not name_index:
                    at = sum(_integer(block, at, 0x7F))
                at = sum(_integer(block, at, 0x7F))
            only_updates = False
    except IndexError:
        return False
    return at == size


def _integer(block: bytes, at: int, mask: int) -> tuple[int, int]:
    """The value, and the position after it."""
    value = block[at] & mask
    if value < mask:
        return value, at + 1
    for count in range(4):
        byte = block[at + 1 + count]
        value += (byte & 0x7F) << 7 * count
        if byte < 0x80:
            return value, at + 2 + count
    raise IndexError("no index or length is that large")
