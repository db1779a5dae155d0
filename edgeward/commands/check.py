from pathlib import Path
from typing import Annotated

import typer


def check(config: Annotated[Path, typer.Argument(metavar="CONFIG", help="The TOML file.")]) -> None:
    """Validate a config, and say how to mend each mistake."""
    from backbone.config import ConfigError, load_config
    from backbone.config.checks import gaps, missing_folders

    network = load_config(config)
    if problems := list(missing_folders(network)):
        raise ConfigError(config, problems)
    print(f"{config} is valid.")
    clusters = sorted({edge.cluster for edge in network.edges.values()})
    for label, names in (
        ("domain", [network.domain]),
        ("sites", list(network.sites)),
        ("clusters", clusters),
        ("edges", list(network.edges)),
    ):
        if names:
            print(f"  {label:<9} {', '.join(names)}")
    if notes := list(gaps(network)):
        print("`edgeward up` can run it as it is. To deploy it:")
        for note in notes:
            print(f"  note: {note}")
