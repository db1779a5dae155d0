"""Every known edge, alive or not, as operators see it."""

from collections.abc import Iterable
from dataclasses import dataclass

from backbone import store
from backbone.config import Config
from backbone.errors import EdgewardError
from backbone.members import Member, View
from backbone.membership import configured_members, read_heartbeats


@dataclass(frozen=True)
class EdgeStatus:
    member: Member
    alive: bool

    def as_json(self) -> dict[str, object]:
        return {
            "name": self.member.name,
            "cluster": self.member.cluster,
            "address": str(self.member.address),
            "weight": self.member.weight,
            "alive": self.alive,
        }


def census(known: Iterable[Member], live: View) -> list[EdgeStatus]:
    """The known edges and the live ones, by cluster and then by name."""
    members = {member.name: member for member in known} | live.members
    ordered = sorted(members.values(), key=lambda member: (member.cluster, member.name))
    return [EdgeStatus(member, member.name in live.members) for member in ordered]


async def take_census(config: Config) -> list[EdgeStatus]:
    """Asks Redis once. Unlike `Membership`, it counts no edge as alive that has not said so."""
    configured = configured_members(config)
    if config.redis is None:
        return census(configured, View(configured))
    redis = store.connect(config.redis)
    try:
        heartbeats = await read_heartbeats(redis, config.domain)
    except store.errors() as error:
        raise EdgewardError(f"cannot read from Redis: {error}") from None
    finally:
        await redis.aclose()
    return census(configured, View(beat.member for beat in heartbeats.values() if beat.alive))
