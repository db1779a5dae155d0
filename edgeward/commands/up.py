from pathlib import Path
from typing import Annotated, Any

import typer


def _port_option(what: str) -> Any:
    return typer.Option(min=1, max=65535, metavar="PORT", help=what)


def up(
    config: Annotated[
        Path | None, typer.Argument(metavar="CONFIG", help="A config; what it leaves out is filled in.")
    ] = None,
    origin: Annotated[
        str | None,
        typer.Option(metavar="URL_OR_FOLDER", help="Your own app or folder, in place of the demo site."),
    ] = None,
    whole_site: Annotated[
        bool, typer.Option("--whole-site", help="Serve pages through the edges too, and rewrite nothing.")
    ] = False,
    preset: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Rules for wordpress, django, nextjs or spa.")
    ] = None,
    ready_file: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the addresses here, as JSON, once ready.")
    ] = None,
    port: Annotated[int | None, _port_option("The site's port. Default: the first free from 8080.")] = None,
    edge_port: Annotated[int | None, _port_option("The edges' port. Default: from 8180.")] = None,
    dashboard_port: Annotated[int | None, _port_option("The dashboard's port. Default: from 8280.")] = None,
    dns_port: Annotated[int | None, _port_option("The name server's port. Default: from 8053.")] = None,
    tls: Annotated[
        bool, typer.Option("--tls", help="Serve https and HTTP/2, with a local certificate authority.")
    ] = False,
    tls_port: Annotated[int | None, _port_option("The edges' TLS port. Default: from 8443.")] = None,
) -> None:
    """Run a whole network on this machine, until Ctrl-C."""
    from edgeward.local.network import run
    from edgeward.local.plan import WantedPorts, make_plan
    from edgeward.local.source import load_source

    wanted = WantedPorts(site=port, edge=edge_port, dashboard=dashboard_port, dns=dns_port, tls=tls_port)
    run(make_plan(load_source(config, origin, preset or (), whole_site), wanted, tls), ready_file)
