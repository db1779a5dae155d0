"""FSP's rivals, and a task of known length. The scheduler and workers import them."""

import time

from controller.jobs.queue import Job, Queue


class Fifo(Queue):
    def rank(self, job: Job) -> tuple[float, ...]:
        return (job.arrived,)


class Fair(Queue):
    """Equal slots, and among equals by turns."""

    def rank(self, job: Job) -> tuple[float, ...]:
        return job.running / job.weight, job.waiting_since


def spin(shared: None, seconds: float) -> None:
    end = time.thread_time() + seconds
    while time.thread_time() < end:
        sum(range(1000))
