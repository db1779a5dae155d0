"""Where a response ends, and whether its connection may be used again (RFC 9112 §6.3, §9.3).

A ValueError names what is ambiguous.
"""

from typing import Final

MAX_HEAD_BYTES: Final = 64 * 1024
HEAD_TOO_LARGE: Final = f"its headers take more than {MAX_HEAD_BYTES} bytes"

# We never offer these (RFC 9112 §7.4), and passing such a body on undecoded would corrupt it.
_TRANSFER_COMPRESSIONS: Final = frozenset(b"gzip x-gzip deflate compress x-compress br zstd".split())


def check_status(version: bytes, status: int) -> None:
    if status < 100 or version not in (b"1.1", b"1.0", b"2.0", b"0.9"):
        raise ValueError(f"status {status} in version {version.decode()}")


def stated_length(value: bytes | None, has_body: bool) -> int | None:
    """RFC 9110 §8.6 lets the same number stand several times."""
    if value is None:
        return None
    numbers = [member.strip().lstrip(b"0") or member.strip() for member in value.split(b",")]
    if not all(number.isdigit() and len(number) < 19 for number in numbers):
        reason = "its Content-Length is not a number"
    elif len({int(number) for number in numbers}) > 1:
        reason = "it has two different values of Content-Length"
    else:
        return int(numbers[0])
    if has_body:
        raise ValueError(reason)
    return None


def is_chunked(transfer_codings: list[bytes], length: int | None) -> bool:
    codings = [coding for coding in transfer_codings if coding != b"identity"]
    if codings and length is not None:
        raise ValueError("it has both Content-Length and Transfer-Encoding")
    if not _TRANSFER_COMPRESSIONS.isdisjoint(codings):
        raise ValueError("it has a transfer coding that was not offered")
    return codings[-1:] == [b"chunked"]


def stays_open(version: bytes, options: list[bytes]) -> bool:
    """`options` are those of `Connection`."""
    return b"close" not in options and (version == b"1.1" or b"keep-alive" in options)
