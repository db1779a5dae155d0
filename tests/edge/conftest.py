import logging

import pytest
import uvloop

from tests.support.edges import RunningEdge, network_config
from tests.support.http import Origin


def pytest_asyncio_loop_factories(config, item):
    return {"uvloop": uvloop.new_event_loop}


@pytest.fixture(autouse=True)
def no_crashes(caplog):
    yield
    assert [r.getMessage() for r in caplog.get_records("call") if r.levelno >= logging.ERROR] == []


@pytest.fixture
async def origin():
    origin = await Origin().start()
    yield origin
    await origin.stop()


@pytest.fixture
async def start_edges(origin):
    """Takes `network_config`'s arguments, or a config, and gives the running edges."""
    running = []

    async def start(edges=("e1",), *, config=None, only=None, origin=origin, **keys):
        config = config or network_config(origin, edges, **keys)
        started = [await RunningEdge(config, name).start() for name in only or config.edges]
        running.extend(started)
        return started

    yield start
    for edge in running:
        await edge.stop()


@pytest.fixture
def start_edge(start_edges):
    async def start(**keys):
        return (await start_edges(**keys))[0]

    return start


@pytest.fixture
async def edge(start_edge):
    return await start_edge()
