import os
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from backbone.errors import EdgewardError
from edgeward.options import TOKEN_VARIABLE

_ALONE = "Stand-alone edge"


def _alone(metavar: str, what: str) -> Any:
    return Option(metavar=metavar, help=what, rich_help_panel=_ALONE)


def edge(
    config: Annotated[Path | None, Option(help="The network's config file.", show_default=False)] = None,
    name: Annotated[str | None, Option(help="Which of the config's edges to be.", show_default=False)] = None,
    origin: Annotated[list[str] | None, _alone("URL", "The app to cache. Repeat it for failover.")] = None,
    listen: Annotated[str | None, _alone("HOST:PORT", "Default: 127.0.0.1:8080.")] = None,
    origin_host: Annotated[
        str | None, _alone("HOST", "The Host sent to the origin. Default: the client's.")
    ] = None,
    memory: Annotated[str | None, _alone("SIZE", "Default: 256MiB.")] = None,
    disk: Annotated[str | None, _alone("SIZE", "Also cache on disk, up to this size.")] = None,
    folder: Annotated[str | None, _alone("FOLDER", "For --disk. Default: under ~/.cache/edgeward.")] = None,
    policy: Annotated[str | None, _alone("lru|gdsf", "What to evict. Default: lru.")] = None,
    trusted_proxies: Annotated[
        list[str] | None, _alone("CIDR,...", "Load balancers whose X-Forwarded-* headers to believe.")
    ] = None,
    admin: Annotated[str | None, _alone("HOST:PORT", "Serve the admin API, for purges, here.")] = None,
    token: Annotated[str | None, _alone("TEXT", f"The API's token. Default: ${TOKEN_VARIABLE}.")] = None,
) -> None:
    """Run an edge: one member of a network (--config), or a caching proxy by itself (--origin)."""
    from edge import node, standalone
    from edgeward import logs
    from edgeward.members import load_member

    logs.configure()
    if config is not None:
        if any((origin, listen, origin_host, memory, disk, folder, policy, trusted_proxies, admin, token)):
            raise EdgewardError(
                "with --config, everything but --name comes from the file; drop the other flags"
            )
        node.run(*load_member(config, "edges", name))
    elif origin:
        if folder and not disk:
            raise EdgewardError("--folder needs --disk SIZE, such as --disk 10GiB")
        if token and not admin:
            raise EdgewardError("--token needs --admin HOST:PORT, such as --admin 127.0.0.1:8081")
        made = standalone.standalone_config(
            origin,
            listen or "127.0.0.1:8080",
            site={"origin_host": origin_host},
            edge={"admin": admin},
            cache={"memory": memory, "disk": disk, "folder": folder, "policy": policy},
            token=(token or os.environ.get(TOKEN_VARIABLE) or None) if admin else None,
            trusted_proxies=" ".join(trusted_proxies or ()).replace(",", " ").split(),
        )
        node.run(made, standalone.NAME, standalone=True)
    else:
        raise EdgewardError("give --origin URL for a stand-alone edge, or --config FILE for a network's")
