"""Work that outlives the request that started it."""

import asyncio
import logging
from collections.abc import Callable, Coroutine, Hashable
from typing import Any, Generic, TypeVar

from backbone.tasks import cancel
from edge.http.errors import Refusal, UpstreamError

log = logging.getLogger(__name__)

T = TypeVar("T")


class Background:
    """Keeps tasks alive, reports their crashes, and stops them with the edge."""

    def __init__(self) -> None:
        self._tasks: set[asyncio.Task[Any]] = set()

    def start(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._finished)
        return task

    def _finished(self, task: asyncio.Task[Any]) -> None:
        self._tasks.discard(task)
        error = None if task.cancelled() else task.exception()
        if error is not None and not isinstance(error, UpstreamError | Refusal):
            log.error("a background task failed", exc_info=error)

    async def stop(self) -> None:
        while self._tasks:
            await cancel(self._tasks)


class Once(Generic[T]):
    """One task for all who want the same thing at the same time. Await it through `asyncio.shield`."""

    def __init__(self, background: Background) -> None:
        self._background = background
        self._running: dict[Hashable, asyncio.Task[T]] = {}

    def __len__(self) -> int:
        return len(self._running)

    def start(self, name: Hashable, work: Callable[[], Coroutine[Any, Any, T]]) -> asyncio.Task[T]:
        task = self._running.get(name)
        if task is None or task.done():
            task = self._running[name] = self._background.start(work())
            task.add_done_callback(lambda done: self._running.get(name) is done and self._running.pop(name))
        return task
