"""Two peers, one of them with two workers, and a shield. All have disks, and run in the caller's event loop."""

import contextlib
import tempfile
from pathlib import Path

from backbone.config import parse_config
from edge.node import Node
from edge.workers.seats import seats_for
from edge.workers.team import Team, workers_of
from tests.support import eventually, free_port
from tests.support.edges import SECRET, SITE

EDGES = {"e1": {"cluster": "near", "workers": 2}, "e2": {"cluster": "near"}, "shield": {"cluster": "far"}}
_ALWAYS = [{"path": "/account/*", "bypass": True}]
# None of them says that a personal object is public.
RULES = {
    "ttl": {"path": ["/pub/*", "/app/*"], "ttl": "10m"},
    "stale_if_error": {"path": "/*", "stale_if_error": "1h"},
    "ignore_no_cache": {"path": "/*", "ignore_no_cache": True},
    "drop_query": {"path": "/*", "drop_query": "utm_*"},
    "vary_by": {"path": "/pub/*", "vary_by": {"header": "X-Kind", "cookie": "user"}},
    "ttl for some": {"path": "/pub/*", "header": {"X-Kind": "a"}, "ttl": "1m"},
    "request_headers": {"cookie": "user", "request_headers": {"X-Member": "1"}},
}


class Network:
    def __init__(self, origin, folder, redis_url):
        self._folder = folder
        self._document = {
            "secret": SECRET,
            "token": SECRET,
            "redis": redis_url,
            "cache": {"memory": "2MiB", "disk": "8MiB", "folder": str(folder), "slice": "16KiB"},
            "edges": {
                name: {"address": f"127.0.0.1:{free_port()}", "admin": f"127.0.0.1:{free_port()}", **keys}
                for name, keys in EDGES.items()
            },
        }
        self._site = {"origin": origin.url, "shield": "far", "serials": 1000}
        self._stacks, self.workers = {}, {}
        self.reload([])

    def reload(self, rules, only=None):
        self.rules = rules
        site = self._site | {"rules": [*map(RULES.get, rules), *_ALWAYS]}
        self.config = parse_config(self._document | {"sites": {SITE: site}})
        for name in only or self.workers:
            for node in self.workers[name]:
                node.reload(self.config)

    def port(self, name):
        return self.config.edges[name].address.port

    @property
    def nodes(self):
        return [node for workers in self.workers.values() for node in workers]

    async def start(self, name):
        stack = self._stacks[name] = contextlib.AsyncExitStack()
        sockets = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="edgeward-model-")))
        seats = seats_for(Team(0, workers_of(self.config, name), sockets, SECRET), self.config, name)
        self.workers[name] = [
            await stack.enter_async_context(Node(self.config, name, seat=seat).running()) for seat in seats
        ]
        await self.connected()

    async def connected(self):
        if self.config.redis:
            await eventually(lambda: all(node.membership.connected for node in self.nodes))

    async def stop(self, name):
        self.workers.pop(name, None)
        await self._stacks.pop(name).aclose()

    async def close(self):
        for name in list(self._stacks):
            await self.stop(name)

    async def writes_have_spread(self):
        await eventually(lambda: all(node.notifier.has_told_everyone for node in self.nodes))
