"""Request fields that frameworks take in place of the host, scheme, path or method, and never name in Vary.

Balancers pass on those that they do not set, so any client may have chosen them. They become part of the variant.
"""

import re
from collections.abc import Iterable
from hashlib import blake2b

from edge.http.headers import Line, split_list

_ADDRESS = rb"(?:[0-9.]++(?::[0-9]++)?|\[?[0-9a-fA-F]*+:[0-9a-fA-F:.]++(?:\](?::[0-9]++)?)?|unknown)"
_IS_ADDRESS = re.compile(_ADDRESS).fullmatch
_NODE = re.compile(rb'(?:for|by)=("?)(?:%b|_[\w.-]++)\1' % _ADDRESS, re.IGNORECASE)


def only_addresses(chain: bytes) -> bytes:
    """No variant tells clients' addresses apart, so nothing else may pass for one."""
    return b", ".join(filter(_IS_ADDRESS, split_list(chain)))


def overrides_of(lines: Iterable[Line], host: bytes, secure: bool) -> bytes:
    """A digest of the lines that say more than the key does; empty if none does."""
    telling = sorted(
        (name.lower(), value) for name, value in lines if _tells(name.lower(), value, host, secure)
    )
    return blake2b(repr(telling).encode(), digest_size=16).hexdigest().encode() if telling else b""


def _tells(name: bytes, value: bytes, host: bytes, secure: bool) -> bool:
    scheme = b"https" if secure else b"http"
    match name:
        case b"x-forwarded-proto" | b"x-forwarded-for" | b"x-real-ip":  # The edge writes these anew.
            return False
        case b"x-forwarded-host":
            return value != host
        case b"x-forwarded-port":
            return value != (b"443" if secure else b"80")
        case b"x-forwarded-scheme" | b"x-scheme" | b"x-url-scheme" | b"cloudfront-forwarded-proto":
            return value != scheme
        case b"forwarded":
            known = (b"host=" + host, b'host="%b"' % host, b"proto=" + scheme)
            pairs = (pair.strip() for pair in re.split(rb"[,;]", value))
            return not all(pair in known or _NODE.fullmatch(pair) for pair in pairs)
    return True
