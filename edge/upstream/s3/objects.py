"""From a request's target to the path of an object."""

from urllib.parse import quote, unquote, unquote_to_bytes

from backbone.config.buckets import BucketAccess
from backbone.config.values import is_plain_key


def object_path(access: BucketAccess, target: bytes) -> str | None:
    """Encoded as Signature V4 wants it. None if no object can be meant.

    It has no query and never ends in a slash, so it names no listing and no sub-resource.
    """
    path = target.partition(b"?")[0]
    name = unquote_to_bytes(path[1:]).decode("utf-8", "surrogateescape")
    key = access.prefix + name + (access.index if path.endswith(b"/") else "")
    return quote(f"{unquote(access.root)}/{key}") if path.startswith(b"/") and is_plain_key(key) else None


def as_folder(target: bytes) -> bytes | None:
    """The target with a final slash; None if it has one."""
    path, mark, query = target.partition(b"?")
    return None if path.endswith(b"/") else b"%b/%b%b" % (path, mark, query)


def folder_location(folder: bytes) -> bytes:
    """Relative, so that it also holds where a rule has rewritten the start of the path."""
    path, mark, query = folder.partition(b"?")
    return b"./%b/%b%b" % (path.split(b"/")[-2], mark, query)
