"""Bytes on their way from one socket to another, with back-pressure."""

import asyncio
from collections.abc import Callable
from typing import Final

HIGH_WATER: Final = 128 * 1024


class Pipe:
    """A buffer for a body.

    One writer and one reader. The writer stops while `full`, and hears `on_drained` when it may go on.
    """

    def __init__(self, on_drained: Callable[[], None]) -> None:
        self._on_drained = on_drained
        self._chunks: list[bytes] = []
        self._size = 0
        self._error: Exception | None = None
        self._waiter: asyncio.Future[None] | None = None
        self._held = self.ended = False

    @property
    def full(self) -> bool:
        return self._held or self._size >= HIGH_WATER

    @property
    def is_empty(self) -> bool:
        return not self._size

    @property
    def complete(self) -> bool:
        return self.ended and self._error is None

    @property
    def error(self) -> Exception | None:
        return self._error

    @property
    def starved(self) -> bool:
        return self._waiter is not None

    def feed(self, data: bytes) -> None:
        if data:
            self._chunks.append(data)
            self._size += len(data)
            self._wake()

    def end(self, error: Exception | None = None) -> None:
        if not self.ended:
            self.ended = True
            self._error = error
            self._wake()

    def _wake(self) -> None:
        if self._waiter is not None and not self._waiter.done():
            self._waiter.set_result(None)

    def hold(self) -> None:
        """The reader is still busy with what it took, so this is `full` until it takes again."""
        self._held = True

    def ask_for_more(self) -> None:
        """The reader is done with what it has read."""

    def put_back(self, data: bytes) -> None:
        if data:
            self._chunks.insert(0, data)
            self._size += len(data)

    def peek(self) -> bytes:
        return b"".join(self._chunks)

    def take(self) -> bytes:
        """What has arrived, without waiting."""
        data = self.peek()
        self._chunks = []
        self._size = 0
        was_held, self._held = self._held, False
        if (data or was_held) and not self.ended:
            self._on_drained()
        return data

    async def read(self) -> bytes:
        """Empty at the end. If the writer ended with an error, that is raised after the last data."""
        self.ask_for_more()
        if not self._chunks and not self.ended:
            self._waiter = asyncio.get_running_loop().create_future()
            try:
                await self._waiter
            finally:
                self._waiter = None
        if not self._chunks and self._error is not None:
            raise self._error
        return self.take()


class WindowedPipe(Pipe):
    """For a writer that a window holds back.

    `on_passed` hears of each piece when the reader, having sent it on, comes for the next.
    """

    def __init__(self, on_passed: Callable[[int], None]) -> None:
        super().__init__(lambda: None)
        self._on_passed = on_passed
        self._with_reader = 0

    def feed(self, data: bytes) -> None:
        # A window full of tiny frames would take many times its size as separate objects.
        if self._chunks and len(self._chunks[-1]) < 1024:
            self._chunks[-1] += data
            self._size += len(data)
        else:
            super().feed(data)

    def take(self) -> bytes:
        """Not a whole window at once, so that a slow origin is seen to move."""
        count = size = 0
        while count < len(self._chunks) and size < HIGH_WATER:
            count, size = count + 1, size + len(self._chunks[count])
        data, self._chunks = b"".join(self._chunks[:count]), self._chunks[count:]
        self._size -= size
        self._with_reader += size
        return data

    def ask_for_more(self) -> None:
        if size := self._with_reader:
            self._with_reader = 0
            self._on_passed(size)
