from edgeward.options import AsJson, NetworkConfig


def status(config: NetworkConfig = None, as_json: AsJson = False) -> None:
    """Show a network's edges by cluster, and which are alive."""
    import asyncio
    import json
    from itertools import groupby

    from backbone.census import take_census
    from edgeward.running import find_config

    network = find_config(config)
    edges = asyncio.run(take_census(network))
    if as_json:
        print(json.dumps({"domain": network.domain, "edges": [edge.as_json() for edge in edges]}, indent=2))
        return
    print(f"{network.domain}: {sum(edge.alive for edge in edges)} of {len(edges)} edges alive")
    if network.redis is None:
        print("The config names no Redis, so every edge in it counts as alive.")
    width = max((len(edge.member.name) for edge in edges), default=0)
    for cluster, members in groupby(edges, key=lambda edge: edge.member.cluster):
        print(f"\n{cluster}")
        for edge in members:
            print(
                f"  {edge.member.name:<{width}}  {'alive' if edge.alive else 'down '}  {edge.member.address}"
            )
