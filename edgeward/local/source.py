"""What the user asked `up` to serve: a config, an origin, both, or the demo."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from backbone.config import Config, ConfigError, load_config, parse_config
from backbone.config.checks import missing_folders
from backbone.errors import EdgewardError


@dataclass(frozen=True)
class Source:
    """The config that `up` starts from, and the page to send the user to."""

    config: Config
    landing: str = "/"
    """The path and query of the first site's page that the printed URL points at."""


def as_document(config: Config) -> dict[str, Any]:
    return config.model_dump(mode="json", exclude_none=True, exclude_unset=True)


def load_source(config_path: Path | None, origin: str | None) -> Source:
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


def _with_origin(document: dict[str, Any], origin: str) -> Source:
    (site,) = document["sites"].values()
    site["origin"], landing = origin, "/"
    if url := re.fullmatch(r"(\w+://[^/?#]*)/?(.*)", origin.strip()):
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
    if parsed.app_urls:
        # Development servers refuse a Host that they do not know.
        site.setdefault("origin_host", urlsplit(parsed.app_urls[0]).netloc)
    return Source(parse_config(document), landing)
