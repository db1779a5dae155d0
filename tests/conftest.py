import pytest
from hypothesis import settings

from tests.support.redis_server import RedisServer

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture
def redis_server():
    server = RedisServer()
    yield server
    server.stop()
