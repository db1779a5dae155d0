"""Content codings (RFC 9110 §8.4, §12.5.3)."""

from typing import Final

from edge.http.fields import CONTENT_ENCODING
from edge.http.headers import Headers, split_list

# Those that the edge asks for and makes, best first.
CODINGS: Final = (b"br", b"gzip")

_MAX_SPELLINGS: Final = 64
_SPELLINGS: Final[dict[bytes, tuple[bytes, ...]]] = {}
_COMPRESSIBLE_TYPES = frozenset(
    b"application/javascript application/x-javascript application/json application/xml application/wasm "
    b"application/vnd.apple.mpegurl application/x-mpegurl audio/mpegurl audio/x-mpegurl font/ttf font/otf "
    b"application/vnd.ms-fontobject image/x-icon image/vnd.microsoft.icon image/bmp".split()
)


def accepted_codings(value: bytes | None) -> tuple[bytes, ...]:
    """Which of `CODINGS` a client takes. The many spellings of the field come down to four answers."""
    if not value:
        return ()
    if (known := _SPELLINGS.get(value)) is None:
        if len(_SPELLINGS) >= _MAX_SPELLINGS:
            _SPELLINGS.clear()
        known = _SPELLINGS[value] = _read_accepted(value)
    return known


def _read_accepted(value: bytes) -> tuple[bytes, ...]:
    accepted = {}
    for member in split_list(value.lower()):
        coding, _, weight = member.partition(b";")
        is_zero = weight.strip().startswith(b"q=") and not weight.strip()[2:].strip(b"0. ")
        accepted[coding.strip().removeprefix(b"x-")] = not is_zero
    return tuple(coding for coding in CODINGS if accepted.get(coding, accepted.get(b"*", False)))


def coding_of(headers: Headers) -> bytes:
    """Empty for an unencoded response."""
    if not headers.groups & CONTENT_ENCODING:
        return b""
    coding = headers.get(b"content-encoding", b"").lower()
    return b"" if coding == b"identity" else coding.removeprefix(b"x-")


def is_compressible(media_type: bytes) -> bool:
    return (
        media_type.startswith(b"text/")
        or media_type in _COMPRESSIBLE_TYPES
        or media_type.endswith((b"+json", b"+xml"))
    )
