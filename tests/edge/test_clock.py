"""A step of the wall clock extends no lifetime."""

import time

import pytest

from edge import clock


@pytest.fixture
def step(monkeypatch):
    def by(seconds):
        before = time.time
        monkeypatch.setattr(time, "time", lambda: before() + seconds)
        clock.now()

    clock.now()
    return by


async def test_a_step_back_takes_nothing_from_an_age(origin, edge, step):
    origin.serve("/", headers={"Cache-Control": "max-age=60", "Age": "50"})
    await edge.get()
    step(-3600)
    assert (await edge.get())["age"] in ("50", "51")
    step(11)
    assert not (await edge.get()).hit


@pytest.mark.parametrize(("same_boot", "expected"), [(True, (True, True)), (False, (False, True))])
async def test_a_step_back_while_the_edge_was_down(
    origin, start_edge, tmp_path, step, monkeypatch, same_boot, expected
):
    edge = await start_edge(cache={"disk": "8MiB", "folder": str(tmp_path)})
    origin.serve("/", headers={"Cache-Control": "max-age=60", "Age": "50"})
    await edge.get()
    await edge.stop()
    step(-3600)
    if not same_boot:
        monkeypatch.setattr(clock, "_BOOT", "another boot")
    await edge.start()
    reply = await edge.get()
    assert (reply.hit, int(reply["age"]) >= 50) == expected
