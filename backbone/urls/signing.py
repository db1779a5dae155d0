"""Signed, expiring URLs. The signature covers the site, the path, the other query parameters and the time."""

import hmac
import re
from base64 import urlsafe_b64encode

_SUFFIX = re.compile(rb"[?&]ew_expires=([0-9]{1,12})&ew_signature=([A-Za-z0-9_-]{43})\Z")


class BadSignature(Exception):
    """A URL's signature is missing, wrong or expired."""


def _signature(key: str, site: str, target: bytes, expires: int) -> bytes:
    message = b"v1\n%b\n%b\n%d" % (site.encode(), target, expires)
    return urlsafe_b64encode(hmac.digest(key.encode(), message, "sha256")).rstrip(b"=")


def sign(key: str, site: str, target: bytes, expires: int) -> bytes:
    """`target` is the path and query as a client will send them; `expires` is a Unix time."""
    mark = b"&" if b"?" in target else b"?"
    return b"%b%bew_expires=%d&ew_signature=%b" % (
        target,
        mark,
        expires,
        _signature(key, site, target, expires),
    )


def unsigned(target: bytes) -> bytes:
    match = _SUFFIX.search(target)
    return target[: match.start()] if match else target


def verify(key: str, site: str, target: bytes, now: float) -> None:
    match = _SUFFIX.search(target)
    if match is None:
        raise BadSignature("this URL needs a signature")
    expires = int(match[1])
    if not hmac.compare_digest(match[2], _signature(key, site, target[: match.start()], expires)):
        raise BadSignature("this URL's signature is wrong")
    if now >= expires:
        raise BadSignature("this URL has expired")
