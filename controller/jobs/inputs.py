"""A round's large input, on its way to the workers.

It travels as worker plugins, because Dask gives those to each worker once, also to one that joins later, and
keeps them when workers die. It is cut into pieces, because Dask copies a message several times.
"""

import io
import pickle
from collections import deque
from collections.abc import Callable
from threading import Lock
from typing import Any

from distributed import WorkerPlugin, get_worker

PIECE_BYTES = 8 * 2**20
_unpacking = Lock()


class Piece(WorkerPlugin):
    """Carries one part of a pickled input to every worker."""

    def __init__(self, data: bytes) -> None:
        self.data = data
        # On a worker, the first piece comes to hold the whole.
        self.whole: tuple[object] | None = None


class _Cutter:
    def __init__(self, send: Callable[[Piece], None]) -> None:
        self._send, self._buffer = send, bytearray()

    def write(self, data: Any) -> None:
        rest = pickle.PickleBuffer(data).raw()
        while rest:
            room = PIECE_BYTES - len(self._buffer)
            self._buffer += rest[:room]
            if rest := rest[room:]:
                self.flush()

    def flush(self) -> None:
        self._send(Piece(bytes(self._buffer)))
        self._buffer.clear()


class _Joiner(io.RawIOBase):
    """Frees each piece as it is read."""

    def __init__(self, pieces: list[Piece]) -> None:
        self._pieces, self._rest = deque(pieces), memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, target: Any) -> int:
        if not self._rest and self._pieces:
            piece = self._pieces.popleft()
            self._rest, piece.data = memoryview(piece.data), b""
        size = min(len(target), len(self._rest))
        target[:size], self._rest = self._rest[:size], self._rest[size:]
        return size


def send_input(value: object, send: Callable[[Piece], None]) -> None:
    cutter = _Cutter(send)
    pickle.dump(value, cutter, protocol=5)
    cutter.flush()


def run_with_input(task: Callable[[Any, Any], object], names: tuple[str, ...], item: object) -> object:
    plugins: dict[str, Any] = get_worker().plugins
    with _unpacking:
        if (first := plugins[names[0]]).whole is None:
            first.whole = (pickle.load(io.BufferedReader(_Joiner([plugins[name] for name in names]))),)
    return task(first.whole[0], item)
