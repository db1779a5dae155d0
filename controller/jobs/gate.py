"""The queue, as a plugin of Dask's scheduler.

Clients submit their tasks for a worker that does not exist, so Dask holds them. When a slot is free, the gate
lets one task go to the workers that have a free slot, and Dask chooses among those.
"""

import asyncio
import time
from dataclasses import dataclass
from typing import Any

from distributed import Scheduler, SchedulerPlugin

from controller.jobs.estimates import Estimates
from controller.jobs.queue import Job, Queue

# Of the calls below and of the tasks' keys.
PROTOCOL = 1
NOWHERE = "edgeward-gate"
MAX_JOBS = 200


def task_key(step: str, client: str, number: int) -> tuple[str, str, int]:
    return f"edgeward.{step}", client, number


def input_prefix(client: str) -> str:
    return f"edgeward-input-{client}-"


@dataclass
class _Request:
    title: str
    kind: str
    units: float


class Gate(SchedulerPlugin):
    """Holds tasks in Dask's scheduler, and lets them go to workers in the queue's order.

    A job is a client of its own, so it ends when its process does.
    """

    name = "edgeward-gate"
    idempotent = True

    def __init__(self, queue: Queue | None = None) -> None:
        self._queue = queue or Queue()
        self._estimates = Estimates()
        self._requests: dict[str, _Request] = {}
        self._held: dict[tuple[str, int], Any] = {}
        self._started: dict[Any, float] = {}
        self._will_dispatch = False

    async def start(self, scheduler: Scheduler) -> None:
        self._scheduler = scheduler
        scheduler.handlers.update(
            edgeward_queue=self._show, edgeward_begin=self._begin, edgeward_succeed=self._succeed
        )

    def _slots(self) -> int:
        return sum(worker.nthreads for worker in self._scheduler.running)

    def _show(self) -> dict[str, Any]:
        now = time.monotonic()
        # A worker that was paused for its memory resumes without a word to plugins.
        self._dispatch_soon()
        jobs = [
            {
                "name": self._requests[job.name].title,
                "weight": job.weight,
                "running": job.running,
                "ready": len(job.ready),
                "age": now - job.arrived,
                "served": job.served,
                "estimate": job.size,
            }
            for job in self._queue.in_order()
        ]
        return {"protocol": PROTOCOL, "slots": self._slots(), "jobs": jobs}

    def _begin(self, client: str, title: str, kind: str, units: float, weight: float) -> bool:
        if len(self._requests) >= MAX_JOBS:
            return False
        now = time.monotonic()
        self._requests[client] = _Request(title, kind, units)
        self._queue.resize(self._slots(), now)
        self._queue.arrive(Job(client, self._estimates.size(kind, units), weight), now)
        return True

    def _succeed(self, client: str) -> None:
        """Only a job that ran to its end says how long its kind takes."""
        if request := self._requests.get(client):
            self._estimates.learn(request.kind, request.units, self._queue.jobs[client].served)

    def update_graph(self, scheduler: Scheduler, *, client: str, tasks: list[Any], **_: Any) -> None:
        if job := self._queue.jobs.get(client):
            self._queue.set_width(job, max(1, len(tasks)), time.monotonic())

    def transition(self, key: Any, start: str, finish: str, *_: Any, **__: Any) -> None:
        now = time.monotonic()
        if isinstance(key, tuple) and len(key) == 3 and (job := self._queue.jobs.get(key[1])):
            if start == "processing" and key in self._started:
                self._queue.task_ended(job, now - self._started.pop(key), now)
                # If its worker died, or later loses the result, it waits for its turn again.
                if task := self._scheduler.tasks.get(key):
                    task.worker_restrictions, task.loose_restrictions = {NOWHERE}, False
            if finish == "no-worker" and (job.name, key[2]) not in self._held:
                self._held[job.name, key[2]] = key
                self._queue.offer(job, key[2], now)
        if self._held:
            self._dispatch_soon()

    def add_worker(self, scheduler: Scheduler, worker: str) -> None:
        self._dispatch_soon()

    def remove_client(self, scheduler: Scheduler, client: str) -> None:
        if self._requests.pop(client, None) is None:
            return
        self._queue.leave(self._queue.jobs[client], time.monotonic())
        self._held = {place: key for place, key in self._held.items() if place[0] != client}
        self._started = {key: began for key, began in self._started.items() if key[1] != client}
        for name in [name for name in scheduler.worker_plugins if name.startswith(input_prefix(client))]:
            scheduler.loop.add_callback(scheduler.unregister_worker_plugin, None, name)
        self._dispatch_soon()

    def _dispatch_soon(self) -> None:
        """Not at once, since the scheduler is in the middle of a change when it calls a plugin."""
        if not self._will_dispatch:
            self._will_dispatch = True
            asyncio.get_running_loop().call_soon(self._dispatch)

    def _dispatch(self) -> None:
        scheduler, now = self._scheduler, time.monotonic()
        self._will_dispatch = False
        self._queue.resize(self._slots(), now)
        while free := {each.address for each in scheduler.running if len(each.processing) < each.nthreads}:
            if (taken := self._queue.take(now)) is None:
                return
            job, number = taken
            task = scheduler.tasks.get(key := self._held.pop((job.name, number)))
            if task is None or task.state != "no-worker":
                self._queue.task_ended(job, 0, now)
                continue
            task.worker_restrictions = free
            self._started[key] = now
            scheduler.transitions({key: "processing"}, f"edgeward-{now}")
