"""An edge's cache folder: who may use it, and which of its files are the cache's."""

import contextlib
import fcntl
import os
import re
import secrets
import sqlite3
from collections.abc import Iterator
from pathlib import Path

from backbone.errors import EdgewardError

FORMAT = 1
SHELVES = 64
INDEX = "index.db"
BUSY_SECONDS = 20
BODY_NAME = re.compile(r"[0-9a-f]{16}")
_STORE_NAME = re.compile(r"store-v([0-9]+)-[0-9a-f]{16}")
_DISCARDED_NAME = re.compile(r"discarded-store-v[0-9]+-[0-9a-f]{16}")


def shelf_path(store: str, number: int) -> str:
    return f"{store}/{number % SHELVES:02x}"


def body_path(store: str, record: int) -> str:
    return f"{shelf_path(store, record)}/{record:016x}"


def connect(store: str) -> sqlite3.Connection:
    return sqlite3.connect(f"{store}/{INDEX}", BUSY_SECONDS, isolation_level=None, check_same_thread=False)


def remove(path: str) -> None:
    with contextlib.suppress(FileNotFoundError):
        os.unlink(path)


def body_files(shelf: str) -> Iterator[os.DirEntry[str]]:
    with contextlib.suppress(FileNotFoundError), os.scandir(shelf) as files:
        yield from (file for file in files if BODY_NAME.fullmatch(file.name) and file.is_file())


class Folder:
    """Claims the folder, and finds, makes and discards its stores."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._claim: int | None = None

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Keeps other processes from claiming the folder, or making a store in it."""
        descriptor = os.open(self.path, os.O_RDONLY)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX)
            yield
        finally:
            os.close(descriptor)

    def claim(self, edge: str) -> None:
        """Processes that give the same `edge` share the folder."""
        try:
            self.path.mkdir(0o700, parents=True, exist_ok=True)
            with self.locked():
                self._refuse_other_formats()
                self._claim = os.open(self.path / "edge.lock", os.O_RDWR | os.O_CREAT, 0o600)
                self._share(self._claim, edge)
        except OSError as error:
            raise EdgewardError(
                f"cannot keep a disk cache in {self.path}: {error.strerror}; mend that, or set cache.folder"
            ) from None

    def _share(self, lock: int, edge: str) -> None:
        # A short link takes no block, so an edge can start on a full disk.
        owner = self.path / "edge.owner"
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            if (other := os.readlink(owner)) != edge:
                raise EdgewardError(
                    f"the disk cache in {self.path} is in use by another edge, {other}; "
                    "give each edge a cache.folder of its own"
                ) from None
        else:
            if owner.is_symlink():
                owner.unlink()
            owner.symlink_to(edge)
        fcntl.flock(lock, fcntl.LOCK_SH)

    def release(self) -> None:
        if self._claim is not None:
            os.close(self._claim)
            self._claim = None

    def _named(self, pattern: re.Pattern[str]) -> list[re.Match[str]]:
        return [found for name in sorted(os.listdir(self.path)) if (found := pattern.fullmatch(name))]

    def _refuse_other_formats(self) -> None:
        for found in self._named(_STORE_NAME):
            if int(found[1]) != FORMAT:
                raise EdgewardError(
                    f"the disk cache in {self.path} has format {found[1]}, and this Edgeward reads format "
                    f"{FORMAT}; upgrade Edgeward, set another cache.folder, or delete {found[0]}"
                )

    def store(self) -> str:
        """The path of the store in use, which is made if there is none. Call it while `locked`."""
        stores = self._named(_STORE_NAME)
        path = self.path / (stores[0][0] if stores else f"store-v{FORMAT}-{secrets.token_hex(8)}")
        path.mkdir(0o700, exist_ok=True)
        return str(path)

    def discard(self, store: str) -> None:
        """One step however large it is, which needs no free space and which other processes notice."""
        with contextlib.suppress(FileNotFoundError), self.locked():
            os.rename(store, self.path / f"discarded-{os.path.basename(store)}")

    def delete_discarded(self) -> Iterator[int]:
        """Gives the size of each file as it goes."""
        for found in self._named(_DISCARDED_NAME):
            store = str(self.path / found[0])
            for suffix in ("", "-wal", "-shm", "-journal"):
                yield _delete(f"{store}/{INDEX}{suffix}")
            for shelf in (shelf_path(store, number) for number in range(SHELVES)):
                yield from (_delete(file.path) for file in body_files(shelf))
                with contextlib.suppress(OSError):
                    os.rmdir(shelf)
            with contextlib.suppress(OSError):  # It stays if someone else's files are in it.
                os.rmdir(store)


def _delete(path: str) -> int:
    try:
        size = os.stat(path).st_size
        os.unlink(path)
    except OSError:
        return 0
    return size
