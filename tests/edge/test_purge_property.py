"""Two real peers with disks, and a model of which versions of each object may still be served."""

import asyncio
import shutil
import tempfile

import uvloop
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, rule, run_state_machine_as_test

from backbone import store
from backbone.purge_requests import PurgeRequest
from backbone.purge_sending import send_purge
from tests.support import eventually
from tests.support.edges import RunningEdge, network_config
from tests.support.http import FRESH, Origin

# Each path's tag and size. The last takes several slices.
OBJECTS = {"/a/1": ("red", 1), "/a/2": ("blue", 1), "/b/1": ("red", 3000)}
PURGES = [
    *(({"urls": path}, [path]) for path in OBJECTS),
    ({"prefixes": "/a/"}, ["/a/1", "/a/2"]),
    ({"tags": "red"}, ["/a/1", "/b/1"]),
    ({"sites": "example.com"}, list(OBJECTS)),
]
edges = st.sampled_from([0, 1])


def body_of(path, version):
    return f"{path} v{version:06}\n".encode() * OBJECTS[path][1]


class Network(RuleBasedStateMachine):
    def __init__(self, redis_url):
        super().__init__()
        self.runner = asyncio.Runner(loop_factory=uvloop.new_event_loop)
        self.run = self.runner.run
        self.folder = tempfile.mkdtemp()
        self.origin = self.run(Origin().start())
        cache = {"disk": "64MiB", "folder": self.folder, "slice": "16KiB"}
        self.config = network_config(self.origin, ("e1", "e2"), redis=redis_url, cache=cache)
        self.edges = [RunningEdge(self.config, name) for name in self.config.edges]
        self.newest, self.oldest = dict.fromkeys(OBJECTS, 0), dict.fromkeys(OBJECTS, 0)
        self.run(self.wipe_redis())
        for edge in self.edges:
            self.run(self.start(edge))
        self.change(OBJECTS)
        self.get(0)

    def teardown(self):
        for part in (*self.edges, self.origin):
            self.run(part.stop())
        self.runner.close()
        shutil.rmtree(self.folder)

    async def start(self, edge):
        await edge.start()
        await eventually(lambda: edge.node.membership.connected)

    async def wipe_redis(self):
        async with store.connect(self.config.redis) as redis:
            await redis.delete(store.key(self.config.domain, "purges"))

    @rule(paths=st.sets(st.sampled_from(list(OBJECTS)), min_size=1))
    def change(self, paths):
        for path in paths:
            version = self.newest[path] = self.newest[path] + 1
            headers = FRESH | {"Surrogate-Key": OBJECTS[path][0]}
            self.origin.serve_file(path, body_of(path, version), f'"{version}"', headers)

    @rule(edge=edges)
    def get(self, edge):
        for path in OBJECTS:
            reply = self.run(self.edges[edge].get(path))
            allowed = [body_of(path, n) for n in range(self.oldest[path], self.newest[path] + 1)]
            if reply.cut:
                # The origin changed under an object of which only some slices were stored.
                assert any(body.startswith(reply.body) for body in allowed[:-1])
                reply = self.run(self.edges[edge].get(path))
            assert reply.body in allowed

    @rule(purge=st.sampled_from(PURGES), soft=st.booleans(), changed=st.booleans())
    def purge(self, purge, soft, changed):
        request, paths = purge
        self.change(paths if changed else ())
        assert self.run(send_purge(self.config, PurgeRequest(**request, soft=soft))).complete
        self.oldest |= {path: self.newest[path] for path in paths}

    @rule(edge=edges, missed=st.none() | st.sampled_from(PURGES), log_is_lost=st.booleans())
    def restart(self, edge, missed, log_is_lost):
        self.run(self.edges[edge].stop())
        if missed:
            self.purge(missed, soft=False, changed=True)
        if log_is_lost:
            self.run(self.wipe_redis())
        self.run(self.start(self.edges[edge]))
        self.get(edge)


def test_no_wrong_or_purged_body_is_ever_served(redis_server):
    run_state_machine_as_test(
        lambda: Network(redis_server.url), settings=settings(max_examples=8, stateful_step_count=15)
    )
