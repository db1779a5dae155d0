"""Which file a URL's path names, and whether it may be opened. Everything here blocks."""

import errno
import logging
import os
import stat
import threading
import time
from dataclasses import dataclass
from functools import lru_cache
from hashlib import blake2b
from pathlib import Path
from typing import Literal, Self
from urllib.parse import unquote_to_bytes

from cachetools import LRUCache

from origin.media_types import media_type_of

log = logging.getLogger(__name__)

INDEX_NAMES = ("index.html", "index.htm")
MAX_HASHED_BYTES = 32 * 2**20
_MAX_PATH_LENGTH = 8192
_REMEMBERED_DIGESTS = 50_000
# File times tick coarsely, so a second write this soon after the first may leave them as they are.
_SETTLE_NS = 100_000_000
_NOT_THERE = (errno.ENOENT, errno.ENOTDIR, errno.ELOOP, errno.ENAMETOOLONG, errno.EILSEQ)
_ENTER = getattr(os, "O_PATH", os.O_RDONLY) | os.O_DIRECTORY | os.O_NOFOLLOW


class Refused(Exception):
    """A path names nothing that may be served. `status` is what to answer."""

    def __init__(self, status: int = 404) -> None:
        self.status = status


class NeedsSlash(Refused):
    """The path names a folder with an index page, whose relative links need the trailing slash."""


def path_names(path: str) -> list[str]:
    """The file names in a percent-encoded path. Dot files are hidden, which also rules out `..`."""
    if len(path) > _MAX_PATH_LENGTH:
        raise Refused(414)
    names = [os.fsdecode(unquote_to_bytes(segment)) for segment in path.split("/") if segment]
    for depth, name in enumerate(names):
        if "/" in name or "\0" in name or (name.startswith(".") and (depth, name) != (0, ".well-known")):
            raise Refused
    return names


def short_hash(data: bytes) -> str:
    return blake2b(data, digest_size=10).hexdigest()


@dataclass(frozen=True)
class OpenFile:
    """One version of a file, held open while it is served."""

    descriptor: int
    status: os.stat_result
    media_type: str

    def read(self, offset: int, length: int) -> bytes:
        """Raises OSError rather than give bytes of another version than the one opened."""
        data = os.pread(self.descriptor, length, offset)
        now = os.fstat(self.descriptor)
        if (len(data), now.st_size, now.st_mtime_ns) != (length, self.size, self.status.st_mtime_ns):
            raise OSError(errno.ESTALE, "the file changed while it was being read")
        return data

    @property
    def size(self) -> int:
        return self.status.st_size

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        os.close(self.descriptor)


def _open_real_path(real: Path) -> int:
    """Follows no symlink, so that one swapped in after the path was checked leads nowhere."""
    parent = os.open(real.anchor, _ENTER)
    try:
        for name in real.parts[1:-1]:
            parent, left = os.open(name, _ENTER, dir_fd=parent), parent
            os.close(left)
        return os.open(real.name, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK, dir_fd=parent)
    finally:
        os.close(parent)


@lru_cache(maxsize=1024)
def _warn_once(message: str) -> None:
    log.warning("%s", message)


class Folder:
    """Opens the files under a site's root that may be served, and hashes their content."""

    def __init__(self, root: Path, symlinks: Literal["inside", "follow", "never"]) -> None:
        self._root = root
        self._symlinks = symlinks
        self._digests: LRUCache[tuple[int, ...], str] = LRUCache(_REMEMBERED_DIGESTS)
        self._lock = threading.Lock()

    def open(self, path: str) -> OpenFile:
        """Opens the file or index page at a percent-encoded path, or raises `Refused`."""
        names = path_names(path)
        try:
            if not self._root.joinpath(*names).is_dir():
                if path.endswith("/"):
                    raise Refused
                return self._open(names)
            for index in INDEX_NAMES:
                if self._root.joinpath(*names, index).is_file():
                    if path.endswith("/"):
                        return self._open([*names, index])
                    self._resolve([*names, index])
                    raise NeedsSlash
            raise Refused
        except PermissionError:
            _warn_once(f"not serving {path!r}: the origin's user has no permission to read it")
            raise Refused(403) from None
        except OSError as error:
            if error.errno in _NOT_THERE:
                raise Refused from None
            raise

    def digest(self, file: OpenFile) -> str:
        """A hash of the content; past `MAX_HASHED_BYTES`, of the size and time."""
        status = file.status
        if file.size > MAX_HASHED_BYTES:
            return short_hash(b"%d %d" % (file.size, status.st_mtime_ns))
        version = (status.st_dev, status.st_ino, file.size, status.st_mtime_ns, status.st_ctime_ns)
        with self._lock:
            digest = self._digests.get(version)
        if digest is None:
            settled = abs(time.time_ns() - status.st_ctime_ns) > _SETTLE_NS
            hasher = blake2b(digest_size=10)
            for offset in range(0, file.size, 2**20):
                hasher.update(file.read(offset, min(2**20, file.size - offset)))
            digest = hasher.hexdigest()
            if settled:
                with self._lock:
                    self._digests[version] = digest
        return digest

    def _resolve(self, names: list[str]) -> Path:
        # The root is resolved each time: deploys often switch a `current` symlink.
        root = Path(os.path.realpath(self._root, strict=True))
        asked = root.joinpath(*names)
        real = Path(os.path.realpath(asked, strict=True))
        if real == asked or self._symlinks == "follow":
            return real
        inside = real.is_relative_to(root)
        if inside and self._symlinks == "inside":
            return real
        _warn_once(
            f"not serving {str(asked)!r}: a symlink leads {'within' if inside else 'out of'} the folder; "
            f'to allow it, set symlinks = "{"inside" if inside else "follow"}" for the site'
        )
        raise Refused

    def _open(self, names: list[str]) -> OpenFile:
        real = self._resolve(names)
        # Checked before opening too, because opening a device or a FIFO has effects of its own.
        if not real.is_file():
            raise Refused
        descriptor = _open_real_path(real)
        status = os.fstat(descriptor)
        if not stat.S_ISREG(status.st_mode):
            os.close(descriptor)
            raise Refused
        return OpenFile(descriptor, status, media_type_of(names[-1]))
