"""What the user asked `up` to serve: a config, an origin, both, or the demo."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from backbone.config import Config, ConfigError, load_config, parse_config
from backbone.config.checks import missing_folders
from backbone.config.presets import known_preset
from backbone.errors import EdgewardError

Document = dict[str, Any]


@dataclass(frozen=True)
class Source:
    """The config that `up` starts from, and the page to send the user to."""

    config: Config
    landing: str = "/"
    """The path and query of the first site's page that the printed URL points at."""
    has_given_origin: bool = False
    """The site's origin is from `--origin`, and so was not set up for this site's name."""
    whole_site: bool = False


def as_document(config: Config) -> Document:
    return config.model_dump(mode="json", exclude_none=True, exclude_unset=True)


def load_source(
    config_path: Path | None, origin: str | None, presets: Sequence[str] = (), whole_site: bool = False
) -> Source:
    source = _load(config_path, origin)
    config = _with_presets(source.config, presets) if presets else source.config
    return replace(source, config=config, whole_site=whole_site)


def _with_presets(config: Config, presets: Sequence[str]) -> Config:
    if len(config.sites) > 1:
        raise EdgewardError(
            "the config has several sites, so --preset is ambiguous; give one of them `preset`"
        )
    document = as_document(config)
    (site,) = document["sites"].values()
    try:
        site["preset"] = list(map(known_preset, presets))
    except ValueError as error:
        raise EdgewardError(f"--preset: {error}") from None
    return parse_config(document)


def _load(config_path: Path | None, origin: str | None) -> Source:
    if config_path is None:
        if origin is None:
            from origin import DEMO_FOLDER

            return _with_origin({"sites": {"demo.localhost": {}}}, str(DEMO_FOLDER))
        return _with_origin({"sites": {"site.localhost": {}}}, origin)
    if config_path.is_dir() or re.match("https?:", str(config_path)):
        raise EdgewardError("CONFIG is a TOML file; to serve a folder or a URL, put --origin before it")
    config = load_config(config_path)
    if origin is not None:
        if len(config.sites) > 1:
            raise EdgewardError(f"{config_path} has several sites, so --origin is ambiguous; leave it out")
        return _with_origin(as_document(config), origin)
    if problems := list(missing_folders(config)):
        raise ConfigError(config_path, problems)
    return Source(config)


def _with_origin(document: Document, origin: str) -> Source:
    (site,) = document["sites"].values()
    site["origin"], landing = origin, "/"
    if url := re.fullmatch(r"((?i:https?)://[^/?#]*)/?(.*)", origin.strip()):
        site["origin"], landing = url[1], f"/{url[2]}"
    try:
        config = parse_config(document)
    except ConfigError as error:
        raise EdgewardError(f"--origin: {error.problems[0].message}") from None
    (parsed,) = config.sites.values()
    if parsed.folder and parsed.folder.is_file():
        raise EdgewardError(f"--origin: {parsed.folder} is a file; give the folder that holds it")
    if problem := next(missing_folders(config), None):
        raise EdgewardError(f"--origin: {problem.message}")
    return Source(config, landing, has_given_origin=True)
