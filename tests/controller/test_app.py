import contextlib

import httpx

from backbone import store
from backbone.address import Address
from backbone.config import parse_config
from backbone.members import Member
from backbone.membership import announce
from controller.app import create_app
from tests.support import eventually

DOCUMENT = {
    "sites": {"a.test": {"origin": "."}},
    "clusters": {"east": {"description": "<b>Rack 4</b>"}},
    "edges": {"one": {"address": "127.0.0.1:81", "cluster": "east"}},
}


@contextlib.asynccontextmanager
async def controller(config):
    app = create_app(config)
    client = httpx.AsyncClient(transport=httpx.ASGITransport(app), base_url="http://controller")
    async with app.router.lifespan_context(app), client:
        yield client


async def test_the_page_shows_sites_and_edges_as_text():
    async with controller(parse_config(DOCUMENT)) as client:
        page = (await client.get("/")).text
    for text in ("a.test", "Cluster east", "127.0.0.1:81", "1 of 1 edges alive", "&lt;b&gt;Rack 4"):
        assert text in page


async def test_the_api_follows_the_membership_and_admits_when_it_is_stale(redis_server):
    config = parse_config(DOCUMENT | {"redis": redis_server.url})
    async with store.connect(config.redis) as redis:
        await announce(redis, config.domain, Member("one", "east", Address("127.0.0.1", 81)), lifetime=0)
        await announce(redis, config.domain, Member("new", "west", Address("127.0.0.2", 81)), lifetime=60)

    async with controller(config) as client:

        async def shows(stale):
            listing = (await client.get("/api/v1/edges")).json()
            edges = {edge["name"]: edge["alive"] for edge in listing["edges"]}
            return (listing["stale"], edges) == (stale, {"one": False, "new": True})

        await eventually(lambda: shows(stale=False))
        redis_server.stop()
        await eventually(lambda: shows(stale=True))
        assert "Redis is not answering" in (await client.get("/")).text
        assert (await client.get("/healthz")).status_code == 200
