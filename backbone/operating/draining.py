"""An operator takes an edge or a cluster out of service, or puts it back."""

from backbone import store
from backbone.config import Config
from backbone.config.values import suggestion
from backbone.errors import EdgewardError
from backbone.mapping.control import set_drained
from backbone.membership.members import Standing
from backbone.naming.names import EDGE_TTL
from backbone.operating.census import take_census


async def change_drain(config: Config, name: str, drained: bool, is_cluster: bool = False) -> str:
    """Says what happened."""
    if config.redis is None:
        raise EdgewardError("draining needs `redis` in the config; without it, stop the edge with SIGTERM")
    edges, name = (await take_census(config)).edges, name.strip().lower()
    names = {"edge": {edge.member.name for edge in edges}, "cluster": {edge.member.cluster for edge in edges}}
    kind = "edge" if name in names["edge"] and not is_cluster else "cluster"
    if name not in names[kind]:
        raise EdgewardError(
            f"no edge or cluster is named {name!r}; {suggestion(name, names['edge'] | names['cluster'])}"
        )
    meant = {
        edge.member.name
        for edge in edges
        if name == (edge.member.name if kind == "edge" else edge.member.cluster)
    }
    if drained and all(edge.member.name in meant for edge in edges if edge.standing is Standing.SERVING):
        raise EdgewardError(f"without {name}, no edge would be in service")
    async with store.session(config.redis) as redis:
        await set_drained(redis, config.domain, kind, name, drained)
    if drained:
        return f"The {kind} {name} is drained. Resolvers forget it within {EDGE_TTL} s."
    still = [
        e.member.name
        for e in (await take_census(config)).edges
        if e.member.name in meant and e.standing is not Standing.SERVING
    ]
    return f"The {kind} {name} is no longer drained." + (
        f" Still out of service: {', '.join(still)}." if still else ""
    )
