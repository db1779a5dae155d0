"""The purges that entries on disk must still be checked against. Every call blocks.

Several processes may write the same records: they take turns under a lock, and a repeat changes nothing.
"""

import contextlib
import fcntl
import os
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path

from backbone.purging.purges import Record, decode_purges, encode_purges
from edge.purging.checkpoint import Checkpoint

MAX_BYTES = 8 * 2**20
_HEADER = b"edgeward purges 1\n"


def _line(record: Record) -> bytes:
    text = b"%d %d %b" % (record.position, record.previous, encode_purges(record.purges))
    return b"%08x %b\n" % (zlib.crc32(text), text)


def _parse(data: bytes) -> list[Record]:
    """Raises ValueError on any damage: a cut last line may as well have been a confirmed purge."""
    if not data.startswith(_HEADER) or not data.endswith(b"\n"):
        raise ValueError("not a whole journal")
    records = []
    for line in dict.fromkeys(data.split(b"\n")[1:-1]):
        checksum, text = line.split(b" ", 1)
        if checksum != b"%08x" % zlib.crc32(text):
            raise ValueError("wrong checksum")
        position, previous, purges = text.split(b" ", 2)
        records.append(Record(int(position), int(previous), decode_purges(purges)))
    return sorted(records, key=lambda record: (record.position, record.previous))


def _replace(path: Path, data: bytes) -> None:
    draft = path.with_suffix(".new")
    with draft.open("wb") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)


class Journal:
    """The files beside the disk cache that hold its purges and its checkpoint."""

    def __init__(self, folder: Path, max_bytes: int = MAX_BYTES) -> None:
        self.path = folder / "purges.v1"
        self._checkpoint_path = folder / "purges-checkpoint.json"
        self._max_bytes = max_bytes

    def load(self) -> list[Record] | None:
        """None if the journal is missing or damaged. The next `append` then starts a new one."""
        with self._locked():
            try:
                return _parse(self.path.read_bytes())
            except (FileNotFoundError, ValueError):
                self.path.unlink(missing_ok=True)
                return None

    def append(self, records: Iterable[Record], sync: bool) -> None:
        lines = b"".join(map(_line, records))
        with self._locked():
            if not self.path.exists():
                self._replace(lines)
                return
            with self.path.open("ab") as file:
                file.write(lines)
                file.flush()
                if sync:
                    os.fsync(file.fileno())
                size = file.tell()
            if size > self._max_bytes:
                self._drop_older_half()

    def load_checkpoint(self) -> Checkpoint:
        try:
            return Checkpoint.decode(self._checkpoint_path.read_bytes())
        except FileNotFoundError:
            return Checkpoint()

    def save_checkpoint(self, checkpoint: Checkpoint) -> None:
        with self._locked():
            _replace(self._checkpoint_path, checkpoint.merged(self.load_checkpoint()).encode())

    def _drop_older_half(self) -> None:
        """The oldest record left names one that is gone, which is all that a reader needs to know."""
        data = self.path.read_bytes()
        self._replace(
            data[data.rfind(b"\n", 0, len(data) - self._max_bytes // 2) + 1 :].removeprefix(_HEADER)
        )

    def _replace(self, lines: bytes) -> None:
        _replace(self.path, _HEADER + lines)

    @contextlib.contextmanager
    def _locked(self) -> Iterator[None]:
        with self.path.with_suffix(".lock").open("ab") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            yield
