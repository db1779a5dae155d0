"""Content codings: which ones can be read, decoding with a limit on the result, and streams in them."""

import re
import zlib
from collections.abc import Iterator

import brotli

from rewriter.headers import Headers, members

DECODABLE = ("gzip", "deflate", "br")
GZIP_LEVEL = 4
_ALIASES = {"x-gzip": "gzip"}
_PIECE_BYTES = 2**20
_GZIP_START = b"\x1f\x8b"
_REFUSED = re.compile(r";\s*q\s*=\s*0(\.0*)?\s*$")


def coding_of(headers: Headers) -> str:
    """The response's coding, `identity` if it has none. Stacked codings come back as one unknown name."""
    codings = [_ALIASES.get(name, name) for name in members(headers, b"content-encoding")]
    return ",".join(name for name in codings if name != "identity") or "identity"


def _offers(accept_encoding: str) -> dict[str, str]:
    """Each coding that can be read, with the weight that the client gave it."""
    weights = {}
    for offer in accept_encoding.lower().split(","):
        name, mark, weight = (part.strip() for part in offer.partition(";"))
        weights[_ALIASES.get(name, name)] = mark + weight
    if "*" in weights:
        weights |= {name: weights["*"] for name in DECODABLE if name not in weights}
    return {name: weight for name, weight in weights.items() if name in (*DECODABLE, "identity")}


def narrow_accept_encoding(accept_encoding: str) -> str:
    """An Accept-Encoding value without the codings that could not be decoded for rewriting."""
    return ", ".join(name + weight for name, weight in _offers(accept_encoding).items()) or "identity"


def accepts_gzip(accept_encoding: str) -> bool:
    weight = _offers(accept_encoding).get("gzip")
    return weight is not None and not _REFUSED.search(weight)


def decode(body: bytes, coding: str, limit: int) -> bytes:
    """Raises ValueError if `body` is damaged or holds more than `limit` bytes."""
    plain, complete = body, True
    try:
        if coding == "br":
            reader = brotli.Decompressor()
            plain, complete = reader.process(body, output_buffer_limit=limit + 1), reader.is_finished()
        elif coding != "identity":
            inflater = zlib.decompressobj(_window_bits(body, coding))
            plain = inflater.decompress(body, limit + 1)
            # Browsers disagree on what follows a first gzip member.
            complete = inflater.eof and not inflater.unused_data
    except (zlib.error, brotli.error):
        complete = False
    if len(plain) > limit:
        raise ValueError(f"it holds more than {limit} bytes")
    if not complete:
        raise ValueError(f"it is not one complete {coding} stream")
    return plain


class Decoder:
    """Decodes a body as it arrives."""

    def __init__(self, coding: str) -> None:
        self._coding = coding
        self._brotli = brotli.Decompressor() if coding == "br" else None
        self._inflater: zlib._Decompress | None = None
        self._waiting = b""

    def feed(self, data: bytes) -> Iterator[bytes]:
        """In pieces, since a few bytes may hold very many. Raises ValueError if they are damaged."""
        try:
            if self._coding == "identity":
                yield data
            elif self._brotli:
                while not self._brotli.is_finished():
                    if not (piece := self._brotli.process(data, output_buffer_limit=_PIECE_BYTES)):
                        break
                    data = b""
                    yield piece
            else:
                yield from self._inflate(data)
        except (zlib.error, brotli.error):
            raise ValueError(f"its {self._coding} stream is damaged") from None

    def _inflate(self, data: bytes) -> Iterator[bytes]:
        data, self._waiting = self._waiting + data, b""
        while True:
            if self._inflater is None or self._inflater.eof:
                if len(data) < len(_GZIP_START):
                    self._waiting = data
                    return
                # Some servers stream a gzip member for each part. Browsers ignore anything else that follows.
                if self._inflater and not data.startswith(_GZIP_START):
                    return
                self._inflater = zlib.decompressobj(_window_bits(data, self._coding))
            piece = self._inflater.decompress(data, _PIECE_BYTES)
            data = self._inflater.unused_data if self._inflater.eof else self._inflater.unconsumed_tail
            yield piece
            if not data and len(piece) < _PIECE_BYTES:
                return


class GzipStream:
    """Compresses so that the reader can decode all that it has been given."""

    def __init__(self) -> None:
        self._deflater = zlib.compressobj(GZIP_LEVEL, wbits=16 + zlib.MAX_WBITS)

    def flushed(self, data: bytes) -> bytes:
        return self._deflater.compress(data) + self._deflater.flush(zlib.Z_SYNC_FLUSH)

    def finished(self, data: bytes) -> bytes:
        return self._deflater.compress(data) + self._deflater.flush()


def _window_bits(body: bytes, coding: str) -> int:
    if coding == "gzip":
        return 16 + zlib.MAX_WBITS
    # Some servers send `deflate` without its zlib wrapper, and browsers accept that.
    wrapped = len(body) > 1 and body[0] & 0x0F == 8 and int.from_bytes(body[:2]) % 31 == 0
    return zlib.MAX_WBITS if wrapped else -zlib.MAX_WBITS
