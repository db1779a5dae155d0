"""Which other edges to ask before the origin, and the connections to them."""

from collections.abc import Iterator
from itertools import islice, takewhile
from typing import NamedTuple

from backbone.members import Member, View
from edge.upstream.claims import Stage
from edge.upstream.pool import Pool

NEAR_CONNECT_SECONDS = 1.0
FAR_CONNECT_SECONDS = 2.0
# Past this many failures at one stage, the trouble is more likely this edge's own.
MAX_TRIES_PER_STAGE = 3


class Hop(NamedTuple):
    stage: Stage
    member: Member


def hops(view: View, own: Member, stage: Stage, serial: int, shield: str | None) -> Iterator[Hop]:
    """The edges to try in turn: those ahead of this one in the serial's order, then the shield cluster's."""
    if stage < Stage.OWNER:
        ahead = takewhile(lambda member: member.name != own.name, view.order(own.cluster, serial))
        yield from (Hop(Stage.OWNER, member) for member in islice(ahead, MAX_TRIES_PER_STAGE))
    if stage < Stage.SHIELD and shield not in (None, own.cluster):
        order = view.order(shield or "", serial)
        yield from (Hop(Stage.SHIELD, member) for member in order[:MAX_TRIES_PER_STAGE])


class PeerPools:
    def __init__(self, own: Member, limit: int) -> None:
        self._own = own
        self._limit = limit
        self._pools: dict[Member, Pool] = {}

    def to(self, member: Member) -> Pool:
        if (pool := self._pools.get(member)) is None:
            timeout = NEAR_CONNECT_SECONDS if member.cluster == self._own.cluster else FAR_CONNECT_SECONDS
            pool = self._pools[member] = Pool(member.address, timeout, self._limit)
        return pool

    def sweep(self, view: View) -> None:
        for member, pool in list(self._pools.items()):
            if view.members.get(member.name) == member:
                pool.sweep()
            else:
                # A frozen peer keeps its connections open, so only its missed heartbeats give it away.
                self._pools.pop(member).retire(give_up_waiting=True)
