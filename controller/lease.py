"""One controller leads, for as long as it keeps a lease in Redis."""

import secrets
from typing import TYPE_CHECKING

from backbone import store

if TYPE_CHECKING:
    from redis.asyncio import Redis

LEASE_SECONDS = 3.0

_HOLD = """
local holder = redis.call('GET', KEYS[1])
if holder and holder ~= ARGV[1] then return 0 end
redis.call('SET', KEYS[1], ARGV[1], 'PX', ARGV[2])
return 1
"""
# Redis checks the holder and writes in one step, so a leader that was paused past its lease writes nothing.
_AS_LEADER = """
if redis.call('GET', KEYS[1]) ~= ARGV[1] then return 0 end
redis.call(ARGV[2], KEYS[2], unpack(ARGV, 3))
return 1
"""


class Lease:
    """One controller's claim to lead, and the writes to Redis that succeed only while it lasts."""

    def __init__(self, redis: "Redis", domain: str, name: str, seconds: float = LEASE_SECONDS) -> None:
        self._redis = redis
        self._domain = domain
        self._key = store.key(domain, "leader")
        # Two processes may be given one name.
        self._holder = f"{name} {secrets.token_hex(8)}"
        self.seconds = seconds
        self.held = False

    async def hold(self) -> bool:
        """Takes the lease if it is free, and renews it if it is ours."""
        self.held = bool(await self._redis.eval(_HOLD, 1, self._key, self._holder, int(self.seconds * 1000)))
        return self.held

    async def write(self, command: str, name: str, *arguments: str | bytes | int) -> bool:
        """Runs a command on one of the network's keys, if this controller still leads."""
        key = store.key(self._domain, name)
        return bool(await self._redis.eval(_AS_LEADER, 2, self._key, key, self._holder, command, *arguments))

    async def release(self) -> None:
        self.held = False
        await self.write("DEL", "leader")
