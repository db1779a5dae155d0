"""Chooses the member of a network that this process is to be."""

from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Literal

from backbone.config import Config, ConfigError, load_config
from backbone.config.checks import gaps, missing_folders
from backbone.config.problems import Problem
from backbone.config.values import suggestion
from backbone.names import normalize_hostname

MemberTable = Literal["sites", "edges", "dns", "controllers"]


def load_member(config_path: Path, table: MemberTable, name: str | None) -> tuple[Config, str]:
    """The config and the member's name as it stands there. Refuses a config that this member cannot run."""
    config = load_config(config_path)
    try:
        name = _choose(table, getattr(config, table), name)
    except ValueError as error:
        raise ConfigError(config_path, [Problem((table,), str(error))]) from None
    if problems := list(_obstacles(config, table, name)):
        raise ConfigError(config_path, problems)
    return config, name


def _choose(table: MemberTable, names: Collection[str], wanted: str | None) -> str:
    if not names:
        raise ValueError(f'there is none; add [{table}.NAME] with address = "IP:PORT"')
    if wanted is None:
        if len(names) > 1:
            raise ValueError(f"there are several; add --name with one of: {', '.join(names)}")
        return next(iter(names))
    try:
        name = normalize_hostname(wanted)
    except ValueError:
        name = wanted.strip().lower()
    if name not in names:
        raise ValueError(f"none is named {wanted!r}; {suggestion(name, names)}")
    return name


def _obstacles(config: Config, table: MemberTable, name: str) -> Iterator[Problem]:
    if table == "edges":
        yield from gaps(config)
    elif table == "dns" and config.redis is None:
        yield from (gap for gap in gaps(config) if gap.key == ("edges",))
    elif table == "sites":
        if config.sites[name].address is None:
            yield Problem(("sites", name, "address"), "add the HOST:PORT where `edgeward origin` serves it")
        yield from (problem for problem in missing_folders(config) if problem.key[1] == name)
