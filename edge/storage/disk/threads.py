"""The threads that read."""

import asyncio
import logging
import resource
import time
from collections.abc import Callable
from queue import SimpleQueue
from threading import Thread
from typing import Any, TypeVar

log = logging.getLogger(__name__)

DEVICE_THREADS = 8
DEVICE_SECONDS = 2.0

T = TypeVar("T")
_Job = tuple[Callable[[], Any], Callable[[Any], None]]


def _blocks_read() -> int | None:
    """By this thread, from a device. None where the system does not say."""
    who = getattr(resource, "RUSAGE_THREAD", None)
    return None if who is None else resource.getrusage(who).ru_inblock


class ReadThreads:
    """Runs disk reads off the event loop.

    Several while reads wait for the device. One while the page cache answers them: more would only take
    the core from the loop, and leave their bytes to go cold before it sends them.
    """

    def __init__(self) -> None:
        self._for_one: SimpleQueue[_Job | None] = SimpleQueue()
        self._for_several: SimpleQueue[_Job | None] = SimpleQueue()
        self._threads: list[tuple[Thread, SimpleQueue[_Job | None]]] = []
        self._device_until = 0.0

    def start(self) -> None:
        loop = asyncio.get_running_loop()
        for jobs in (self._for_one, *[self._for_several] * DEVICE_THREADS):
            thread = Thread(target=self._work, args=(jobs, loop), name="disk-read", daemon=True)
            thread.start()
            self._threads.append((thread, jobs))

    def submit(self, read: Callable[[], T | None], finish: Callable[[T | None], None]) -> None:
        """`finish` runs on the loop. It gets None if `read` failed."""
        (self._for_several if time.monotonic() < self._device_until else self._for_one).put((read, finish))

    async def read(self, read: Callable[[], T | None]) -> T | None:
        result: asyncio.Future[T | None] = asyncio.get_running_loop().create_future()
        self.submit(read, lambda value: None if result.done() else result.set_result(value))
        return await result

    def _work(self, jobs: "SimpleQueue[_Job | None]", loop: asyncio.AbstractEventLoop) -> None:
        blocks = _blocks_read()
        for read, finish in iter(jobs.get, None):
            try:
                loop.call_soon_threadsafe(finish, read())
            except Exception:
                log.exception("reading the disk cache failed")
                loop.call_soon_threadsafe(finish, None)
            del read, finish  # They would keep a body alive until the next read.
            before, blocks = blocks, _blocks_read()
            if blocks is None or blocks != before:
                self._device_until = time.monotonic() + DEVICE_SECONDS

    def shutdown(self) -> None:
        for _, jobs in self._threads:
            jobs.put(None)
        for thread, _ in self._threads:
            thread.join()
