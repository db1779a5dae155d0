from pathlib import Path
from typing import Annotated

from typer import Option

from backbone.errors import EdgewardError

_ALONE = "Stand-alone edge"


def edge(
    config: Annotated[Path | None, Option(help="The network's config file.", show_default=False)] = None,
    name: Annotated[str | None, Option(help="Which of the config's edges to be.", show_default=False)] = None,
    origin: Annotated[
        list[str] | None,
        Option(metavar="URL", help="The app to cache. Repeat it for failover.", rich_help_panel=_ALONE),
    ] = None,
    listen: Annotated[
        str | None, Option(metavar="HOST:PORT", help="Default: 127.0.0.1:8080.", rich_help_panel=_ALONE)
    ] = None,
    origin_host: Annotated[
        str | None,
        Option(
            metavar="HOST", help="The Host sent to the origin. Default: the client's.", rich_help_panel=_ALONE
        ),
    ] = None,
    memory: Annotated[
        str | None, Option(metavar="SIZE", help="Default: 256MiB.", rich_help_panel=_ALONE)
    ] = None,
) -> None:
    """Run an edge: one member of a network (--config), or a caching proxy by itself (--origin)."""
    from edge import node, standalone
    from edgeward import logs
    from edgeward.members import load_member

    logs.configure()
    if config is not None:
        if any((origin, listen, origin_host, memory)):
            raise EdgewardError(
                "with --config, everything but --name comes from the file; drop the other flags"
            )
        node.run(*load_member(config, "edges", name))
    elif origin:
        made = standalone.standalone_config(
            origin, listen or "127.0.0.1:8080", site={"origin_host": origin_host}, cache={"memory": memory}
        )
        node.run(made, standalone.NAME, standalone=True)
    else:
        raise EdgewardError("give --origin URL for a stand-alone edge, or --config FILE for a network's")
