from typing import Annotated

import typer

from edgeward.options import AsJson, NetworkConfig


def status(
    config: NetworkConfig = None,
    as_json: AsJson = False,
    explain: Annotated[
        tuple[str, str] | None,
        typer.Option(metavar="ADDRESS URL", help="Say which cluster and edge this client gets, and why."),
    ] = None,
) -> None:
    """Show a network's clusters and edges, or explain where a client goes."""
    import asyncio
    import json
    from itertools import groupby

    from backbone.census import take_census
    from edgeward import explaining
    from edgeward.running import find_config

    network = find_config(config)
    found = asyncio.run(take_census(network))
    if explain:
        explained = explaining.explain(network, found.steering(network), *explain)
        print(json.dumps(explained, indent=2) if as_json else explaining.as_text(explained))
        return
    if as_json:
        print(json.dumps({"domain": network.domain, **found.as_json()}, indent=2))
        return
    print(f"{network.domain}: {sum(edge.alive for edge in found.edges)} of {len(found.edges)} edges alive")
    if network.redis is None:
        print("The config names no Redis, so every edge in it counts as alive.")
    else:
        leader = f"Controller {found.leader} leads" if found.leader else "No controller leads"
        print(
            f"{leader}; "
            + (f"the map's version is {found.map.version}." if found.map.version else "there is no map.")
        )
    if found.map.overloaded:
        print(
            f"No cluster has room left. Everyone is served, but over capacity: {', '.join(found.map.overloaded)}."
        )
    width = max((len(edge.member.name) for edge in found.edges), default=0)
    for cluster, members in groupby(found.edges, key=lambda edge: edge.member.cluster):
        print(f"\n{cluster}  {explaining.use_text(found.map.use.get(cluster, {}))}".rstrip(" "))
        for edge in members:
            print(f"  {edge.member.name:<{width}}  {edge.standing:<7}  {edge.member.address}")
