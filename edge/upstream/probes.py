"""Asks an origin whether it is healthy."""

import asyncio

from backbone.balancing import PROBE_AGENT, Health, keep_probing
from backbone.config.origins import HealthCheck
from edge.http.headers import Headers, serialize
from edge.upstream.connection import Outgoing
from edge.upstream.errors import NO_DESCRIPTORS
from edge.upstream.pool import Pool
from edge.upstream.s3.reader import BucketReader

# One that timed out may still be closing.
_CONNECTIONS = 4


class Probe:
    """Keeps one origin's `health` up to date, from `start` until `stop`. The other arguments are the origin's."""

    def __init__(
        self,
        check: HealthCheck,
        health: Health,
        pool: Pool,
        bucket: BucketReader | None,
        base_path: bytes,
        host: bytes,
    ) -> None:
        self._check = check
        self._health = health
        self._bucket = bucket
        self._requests_pool = pool
        # Apart from that one, whose limit and counts are about traffic.
        self._pool = pool.twin(_CONNECTIONS)
        self._pool.retire()  # So each probe shows that the origin still accepts connections.
        self._task: asyncio.Task[None] | None = None
        fields = {"host": check.host or host.decode(), "user-agent": PROBE_AGENT}
        fields |= {name.lower(): value for name, value in check.headers.items()}
        lines = serialize([(name.encode(), value.encode()) for name, value in fields.items()])
        self._head = b"GET %b%b HTTP/1.1\r\n%b\r\n" % (base_path, check.path.encode(), lines)

    def start(self) -> None:
        if self._task is None:
            self._task = asyncio.create_task(keep_probing(self._check, self._ask, self._note))

    def stop(self) -> None:
        if self._task is not None:
            self._task.cancel()
        self._pool.close()

    async def _ask(self) -> int:
        if self._bucket is not None:
            response = await self._bucket.ask(self._pool, b"HEAD", self._check.path.encode(), Headers([]))
        else:
            response = await self._pool.send(Outgoing(self._head, self._check.timeout, True))
        response.close()
        return response.status

    def _note(self, trouble: str | None) -> None:
        if trouble == NO_DESCRIPTORS:
            return  # It says nothing of the origin.
        self._health.note(trouble, self._check)
        if not self._health.is_good:
            self._requests_pool.failing = True
        elif trouble is None and not self._requests_pool.is_down:
            self._requests_pool.failing = False  # A spare origin gets no request that could show this.
