"""Options that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

from backbone.errors import EdgewardError
from backbone.units import parse_duration

TOKEN_VARIABLE = "EDGEWARD_TOKEN"

MemberConfig = Annotated[Path, typer.Option("--config", metavar="FILE", help="The network's config.")]
MemberName = Annotated[
    str | None,
    typer.Option("--name", metavar="NAME", help="Its name in the config. Not needed if there is only one."),
]
NetworkConfig = Annotated[
    Path | None,
    typer.Option("--config", metavar="FILE", help="The network's config. Default: the one that `up` runs."),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]


def seconds_of(flag: str, text: str) -> float:
    try:
        if (seconds := parse_duration(text)) > 0:
            return seconds
    except ValueError as error:
        raise EdgewardError(f"{flag}: {error}") from None
    raise EdgewardError(f"{flag}: give a time above zero")
