"""Signed, expiring URLs.

One object's signature ends its query, and covers the site, the path, the other parameters and the time. A *title's*
is the first segment of the path, where a playlist's relative URLs keep it, and covers everything in one folder.
"""

import hmac
import re
from base64 import urlsafe_b64encode
from typing import NamedTuple

from backbone.urls.paths import stays_in

_SUFFIX = re.compile(rb"[?&]ew_expires=([0-9]{1,12})&ew_signature=([A-Za-z0-9_-]{43})\Z")
_SEGMENT = re.compile(
    rb"/ew_expires=([0-9]{1,12})~ew_depth=([0-9]{1,3})~ew_signature=([A-Za-z0-9_-]{43})(?=/)"
)


class BadSignature(Exception):
    """A URL's signature is missing, wrong or expired."""


class Title(NamedTuple):
    """A folder, and the segment that opens it."""

    folder: bytes
    segment: bytes


def _signature(key: str, site: str, subject: bytes, expires: int, kind: bytes = b"v1") -> bytes:
    message = b"%b\n%b\n%b\n%d" % (kind, site.encode(), subject, expires)
    return urlsafe_b64encode(hmac.digest(key.encode(), message, "sha256")).rstrip(b"=")


def sign(key: str, site: str, target: bytes, expires: int) -> bytes:
    """`target` is the path and query as a client will send them; `expires` is a Unix time."""
    mark = b"&" if b"?" in target else b"?"
    signature = _signature(key, site, target, expires)
    return b"%b%bew_expires=%d&ew_signature=%b" % (target, mark, expires, signature)


def sign_title(key: str, site: str, target: bytes, folder: bytes, expires: int) -> bytes:
    """`folder` is the start of `target`, and ends in a slash."""
    signature = _signature(key, site, folder, expires, b"v1-title")
    return b"/ew_expires=%d~ew_depth=%d~ew_signature=%b%b" % (
        expires,
        folder.count(b"/") - 1,
        signature,
        target,
    )


def unsigned(target: bytes) -> bytes:
    """Leaves no signature behind, so that a peer reads the result as this edge did."""
    if b"ew_signature=" not in target:
        return target
    while match := _SEGMENT.match(target):
        target = target[match.end() :]
    while match := _SUFFIX.search(target):
        target = target[: match.start()]
    return target


def verify(key: str, site: str, target: bytes, now: float) -> Title | None:
    """Gives the title, if the signature is for one."""
    title = None
    if match := _SEGMENT.match(target):
        title = Title(_folder_of(unsigned(target), int(match[2])), match[0])
        given, right = match[3], _signature(key, site, title.folder, int(match[1]), b"v1-title")
    elif match := _SUFFIX.search(target):
        given, right = match[2], _signature(key, site, target[: match.start()], int(match[1]))
    else:
        raise BadSignature("this URL needs a signature")
    if not hmac.compare_digest(given, right):
        raise BadSignature("this URL's signature is wrong")
    if now >= int(match[1]):
        raise BadSignature("this URL has expired")
    return title


def _folder_of(target: bytes, depth: int) -> bytes:
    folder = b"/".join(target.partition(b"?")[0].split(b"/")[: depth + 1]) + b"/"
    if not stays_in(folder, target):
        raise BadSignature("this URL leaves the folder that was signed")
    return folder
