"""The Fair Sojourn Protocol, on simulated slots."""

import math
import random
from itertools import count

import pytest

from controller.jobs.estimates import FIRST_SECONDS, Estimates
from controller.jobs.queue import Job, Queue
from controller.jobs.sharing import Share, Sharing


def run(slots, arrivals, estimates=(), patience=math.inf, watch=lambda now, taken: None):
    """Each arrival is (time, name, tasks, weight, width), and each task takes a second. Gives the finish times."""
    queue, left, finished = Queue(patience), {}, {}
    queue.resize(slots, 0)
    for now in count():
        for time, name, tasks, weight, width in arrivals:
            if time == now:
                queue.arrive(Job(name, dict(estimates).get(name, tasks), weight, width), now)
                left[name] = tasks
        for job in queue.jobs.values():
            while len(job.ready) < min(job.width, left[job.name]):
                queue.offer(job, 0, now)
        taken = [each[0] for _ in range(slots) if (each := queue.take(now))]
        watch(now, [job.name for job in taken])
        for job in taken:
            queue.task_ended(job, 1, now + 1)
            left[job.name] -= 1
            if not left[job.name]:
                queue.leave(job, now + 1)
                finished[job.name] = now + 1
        if len(finished) == len(arrivals):
            return finished
    return None


def shared(slots, arrivals):
    sharing, finished = Sharing(slots), {}
    for time, name, tasks, weight, width in sorted(arrivals):
        finished |= sharing.advance(time)
        sharing.shares[name] = Share(tasks, weight, width)
    return finished | sharing.finish_times()


def test_the_sources_first_example():
    jobs = [(0, "j1", 30, 1, 1), (10, "j2", 10, 1, 1), (15, "j3", 10, 1, 1)]
    assert shared(1, jobs) == pytest.approx({"j2": 37.5, "j3": 42.5, "j1": 50})
    assert run(1, jobs) == {"j2": 20, "j3": 30, "j1": 50}


def test_the_sources_second_example_where_jobs_need_part_of_the_cluster():
    jobs, shares = [(0, "j1", 3000, 1, 100), (10, "j2", 550, 1, 55), (13, "j3", 350, 1, 35)], {}
    assert shared(100, jobs) == pytest.approx({"j3": 23.5, "j2": 24.5, "j1": 39})
    assert run(100, jobs, watch=shares.__setitem__) == {"j2": 20, "j3": 23, "j1": 39}
    assert [shares[11].count(name) for name in ("j1", "j2", "j3")] == [45, 55, 0]
    assert [shares[15].count(name) for name in ("j1", "j2", "j3")] == [10, 55, 35]


@pytest.mark.parametrize("seed", range(60))
def test_with_exact_sizes_no_job_finishes_later_than_under_processor_sharing(seed):
    chance = random.Random(seed)
    slots = chance.randint(1, 4)
    jobs = [
        (
            chance.randrange(40),
            f"j{n}",
            slots * min(60, int(chance.paretovariate(0.8))),
            chance.choice([0.5, 1, 3]),
            slots,
        )
        for n in range(chance.randint(2, 14))
    ]
    fsp, sharing = run(slots, jobs), shared(slots, jobs)
    assert all(fsp[name] <= sharing[name] + 1e-6 for name in sharing)


def test_a_heavier_job_goes_first():
    assert run(1, [(0, "light", 10, 1, 1), (0, "heavy", 20, 4, 1)]) == {"heavy": 20, "light": 30}


def test_a_job_far_longer_than_its_estimate_does_not_hold_the_others_up():
    finished = run(1, [(0, "long", 500, 1, 1), (5, "short", 10, 1, 1)], {"long": 0.1})
    assert finished["short"] <= 30


def test_a_job_far_shorter_than_its_estimate_is_served_while_others_keep_coming():
    stream = [(5 * n, f"j{n}", 5, 1, 1) for n in range(60)]
    assert run(1, [(0, "tiny", 2, 1, 1), *stream], {"tiny": 1e9}, patience=30)["tiny"] <= 65


def test_estimates_follow_earlier_runs_of_the_same_kind():
    estimates = Estimates()
    estimates.learn("a", 100, 10)
    estimates.learn("a", 10, 3)
    assert (estimates.size("a", 50), estimates.size("b", 50)) == (pytest.approx(10), FIRST_SECONDS)
