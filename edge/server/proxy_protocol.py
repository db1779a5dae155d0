"""Reads the header by which a load balancer names its client: PROXY protocol, versions 1 and 2."""

from ipaddress import IPv4Address, IPv6Address
from typing import NamedTuple

from backbone.naming.address import PROXY_SIGNATURE

MAX_V1_BYTES = 107
MAX_V2_BYTES = 4096
_V1_START = b"PROXY "
_V2_FIXED_BYTES = 16
_V2_LOCAL, _V2_PROXY = 0x20, 0x21
# By the byte for family and transport: the size of an address.
_V2_TCP = {0x11: 4, 0x21: 16}
_V2_WITHOUT_CLIENT = frozenset({0x00, 0x12, 0x22, 0x31, 0x32})


class Header(NamedTuple):
    """What a PROXY header says, and how long it is."""

    size: int
    # None if the sender speaks for itself, or for a client without an IP address.
    client: str | None = None


ABSENT = Header(0)


def parse(data: bytes) -> Header | None:
    """The header that `data` starts with, `ABSENT`, or None if more must come. Raises ValueError."""
    if data.startswith(_V1_START):
        return _text_header(data)
    if data.startswith(PROXY_SIGNATURE):
        return _binary_header(data)
    return None if _V1_START.startswith(data) or PROXY_SIGNATURE.startswith(data) else ABSENT


def _text_header(data: bytes) -> Header | None:
    line, ended, _ = data[:MAX_V1_BYTES].partition(b"\r\n")
    if not ended:
        if len(data) >= MAX_V1_BYTES:
            raise ValueError(f"its PROXY line is longer than {MAX_V1_BYTES} bytes")
        return None
    match line.split(b" ")[1:]:
        case [b"UNKNOWN", *_]:
            return Header(len(line) + 2)
        case [b"TCP4" | b"TCP6" as family, source, destination, *ports] if (
            len(ports) == 2 and all(port.isdigit() and int(port) < 65536 for port in ports)
        ) and b"%" not in line:
            kind = IPv4Address if family == b"TCP4" else IPv6Address
            try:
                kind(destination.decode())
                return Header(len(line) + 2, _text(kind(source.decode())))
            except ValueError:
                raise ValueError("its PROXY line holds a bad address") from None
    raise ValueError("its PROXY line is malformed")


def _binary_header(data: bytes) -> Header | None:
    if len(data) < _V2_FIXED_BYTES:
        return None
    command, family, size = data[12], data[13], _V2_FIXED_BYTES + int.from_bytes(data[14:16])
    if command not in (_V2_LOCAL, _V2_PROXY):
        raise ValueError("its PROXY header has an unknown version or command")
    if size > MAX_V2_BYTES:
        raise ValueError(f"its PROXY header is longer than {MAX_V2_BYTES} bytes")
    if len(data) < size:
        return None
    if command == _V2_LOCAL or family in _V2_WITHOUT_CLIENT:
        return Header(size)
    width = _V2_TCP.get(family)
    if width is None or size < _V2_FIXED_BYTES + 2 * width + 4:
        raise ValueError("its PROXY header holds a bad address")
    source = data[_V2_FIXED_BYTES : _V2_FIXED_BYTES + width]
    return Header(size, _text(IPv4Address(source) if width == 4 else IPv6Address(source)))


def _text(address: IPv4Address | IPv6Address) -> str:
    return str(getattr(address, "ipv4_mapped", None) or address)
