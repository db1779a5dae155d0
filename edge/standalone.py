"""The config of a stand-alone edge, made from its flags."""

from collections.abc import Mapping, Sequence
from hashlib import sha256
from typing import Any

from backbone.config import Config, ConfigError, parse_config
from backbone.config.values import source_url
from backbone.errors import EdgewardError

NAME = "edgeward"
SITE = "any-host"


def standalone_config(
    origins: Sequence[str],
    listen: str,
    site: Mapping[str, Any] = {},
    edge: Mapping[str, Any] = {},
    **tables: Any,
) -> Config:
    """`site`, `edge` and `tables` hold config keys; each flag is named after its key. None means unset."""
    try:
        urls = [source_url(url) for url in origins]
    except ValueError as error:
        raise EdgewardError(f"--origin: {error}") from None
    document = {
        # It names the default disk folder, so another origin never gets this one's objects.
        "domain": "origin-" + sha256(repr((urls, site.get("origin_host"))).encode()).hexdigest()[:12],
        "sites": {SITE: {"origin": urls, **site}},
        "edges": {NAME: {"address": "127.0.0.1:1", "listen": listen, **edge}},
        **tables,
    }
    try:
        return parse_config(_without_unset(document))
    except ConfigError as error:
        lines = []
        for problem in error.problems:
            key = next(part for part in reversed(problem.key) if isinstance(part, str))
            lines.append(f"--{key.replace('_', '-')}: {problem.message}")
        raise EdgewardError("\n".join(lines)) from None


def is_standalone(config: Config) -> bool:
    return list(config.sites) == [SITE] and list(config.edges) == [NAME]


def _without_unset(table: Mapping[str, Any]) -> dict[str, Any]:
    return {
        key: _without_unset(value) if isinstance(value, Mapping) else value
        for key, value in table.items()
        if value is not None
    }
