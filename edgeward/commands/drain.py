from typing import Annotated

import typer

from edgeward.options import NetworkConfig


def drain(
    name: Annotated[str, typer.Argument(help="An edge or a cluster.", show_default=False)],
    undo: Annotated[bool, typer.Option("--undo", help="Put it back into service.")] = False,
    cluster: Annotated[
        bool, typer.Option("--cluster", help="The cluster, if an edge has that name too.")
    ] = False,
    config: NetworkConfig = None,
) -> None:
    """Take an edge or a cluster out of service. It serves whoever still comes, and keeps its cache."""
    import asyncio

    from backbone.operating.draining import change_drain
    from edgeward.running import find_config

    print(asyncio.run(change_drain(find_config(config), name, not undo, cluster)))
