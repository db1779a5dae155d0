"""Which job gets the next free slot."""

import heapq
import math
from dataclasses import dataclass, field

from controller.jobs.sharing import Share, Sharing

# However wrong the estimates, a job with a task ready gets a slot after waiting this long.
PATIENCE_SECONDS = 30.0
LEAST_SIZE = 0.001


@dataclass
class Job:
    """One job's claim on the slots: its size and weight, its tasks, and the service that it has had."""

    name: str
    size: float
    weight: float = 1.0
    width: float = math.inf
    arrived: float = 0.0
    # When it would finish under processor sharing.
    due: float = math.inf
    served: float = 0.0
    waiting_since: float = 0.0
    running: int = 0
    # A heap of its tasks' numbers.
    ready: list[int] = field(default_factory=list)


class Queue:
    """Gives each free slot to the job that would finish first under fair sharing, unless one has waited too long."""

    def __init__(self, patience: float = PATIENCE_SECONDS) -> None:
        self.jobs: dict[str, Job] = {}
        self._patience = patience
        # A job stays in here until it would have finished, or those after it would seem to finish too soon.
        self._sharing = Sharing()
        self._due_is_stale = False

    def resize(self, slots: int, now: float) -> None:
        if slots != self._sharing.slots:
            self._change_at(now)
            self._sharing.slots = slots

    def arrive(self, job: Job, now: float) -> None:
        self._change_at(now)
        job.arrived, job.size = now, max(job.size, LEAST_SIZE)
        self.jobs[job.name] = job
        self._sharing.shares[job.name] = Share(job.size, job.weight, job.width)

    def set_width(self, job: Job, width: float, now: float) -> None:
        if width != job.width:
            self._change_at(now)
            job.width = width
            if share := self._sharing.shares.get(job.name):
                share.width = width

    def offer(self, job: Job, task: int, now: float) -> None:
        if not job.ready:
            job.waiting_since = now
        heapq.heappush(job.ready, task)

    def take(self, now: float) -> tuple[Job, int] | None:
        """For a free slot: the first job that has a task ready, and that task."""
        if not (waiting := [job for job in self.in_order() if job.ready]):
            return None
        longest = min(waiting, key=lambda job: job.waiting_since)
        job = longest if now - longest.waiting_since > self._patience else waiting[0]
        job.running, job.waiting_since = job.running + 1, now
        return job, heapq.heappop(job.ready)

    def task_ended(self, job: Job, seconds: float, now: float) -> None:
        job.running, job.served = job.running - 1, job.served + seconds
        if job.served > job.size * (1 + 1e-9):
            # Overdue, it would keep every slot for as long as it liked. So it queues again, for as much again.
            self._correct(job, 2 * job.served, now)

    def leave(self, job: Job, now: float) -> None:
        self._correct(job, job.served, now)
        del self.jobs[job.name]

    def in_order(self) -> list[Job]:
        if self._due_is_stale:
            self._due_is_stale = False
            for name, due in self._sharing.finish_times().items():
                if name in self.jobs:
                    self.jobs[name].due = due
        return sorted(self.jobs.values(), key=self.rank)

    def rank(self, job: Job) -> tuple[float, ...]:
        return job.due, job.arrived

    def _correct(self, job: Job, size: float, now: float) -> None:
        self._change_at(now)
        share = self._sharing.shares.setdefault(job.name, Share(0, job.weight, job.width))
        share.remaining += size - job.size
        job.size = size
        if share.remaining <= 0:
            del self._sharing.shares[job.name]

    def _change_at(self, now: float) -> None:
        for name, due in self._sharing.advance(now).items():
            if name in self.jobs:
                self.jobs[name].due = due
        self._due_is_stale = True
