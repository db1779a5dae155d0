import asyncio

import pytest

from backbone.errors import EdgewardError
from edgeward.local import supervisor
from edgeward.local.supervisor import Child, process_group, restart_delay
from tests.support import eventually


@pytest.fixture
def group(tmp_path):
    with process_group(tmp_path / "folder", None) as group:
        yield group


def test_the_delay_doubles_up_to_a_limit_and_a_long_life_resets_it():
    delays = [0]
    for _ in range(8):
        delays.append(restart_delay(delays[-1], lived=1))
    assert delays[1:] == [0.25, 0.5, 1, 2, 4, 8, 15, 15]
    assert restart_delay(15, lived=60) == 0.25


async def test_a_failure_at_the_start_carries_the_childs_own_words(group):
    child = Child("part", ["sh", "-c", "echo no room >&2; exit 3"], group)
    with pytest.raises(EdgewardError, match="part could not start: it exited with status 3\n  no room"):
        await child.keep_running()


async def test_a_child_that_ignores_sigterm_is_killed(group, tmp_path, monkeypatch):
    monkeypatch.setattr(supervisor, "_GRACE_SECONDS", 0.05)
    started = tmp_path / "started"
    child = Child("part", ["sh", "-c", 'trap "" TERM; touch "$0"; exec sleep 60', str(started)], group)
    running = asyncio.create_task(child.keep_running())
    await eventually(started.exists)
    await child.stop()
    done, _ = await asyncio.wait([running], timeout=10)
    assert done
