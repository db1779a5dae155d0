"""What a config names and this machine lacks: `up` does without it, or says why it cannot."""

import os
from collections.abc import Callable, Iterator
from pathlib import Path

from backbone.config import Config
from backbone.config.problems import Problem
from edgeward.local.source import Document


def is_readable(path: Path) -> bool:
    return os.path.isfile(path) and os.access(path, os.R_OK)


def _can_create(path: Path) -> bool:
    nearest = next(each for each in (path, *path.parents) if os.path.exists(each))
    return os.access(nearest, os.W_OK)


def what_stops_up(config: Config, exists: Callable[[Path], bool] = is_readable) -> Iterator[Problem]:
    """The missing files without which rules would let in, or keep out, the wrong clients."""
    database = config.mapping.database
    rules = [(name, rule) for name, site in config.sites.items() for rule in site.all_rules]
    if database and not exists(database) and any(rule.needs_country for _, rule in rules):
        yield Problem(("mapping", "database"), f"rules by country need {database}; copy it to this machine")
    for name, rule in rules:
        if rule.basic_auth and (path := rule.basic_auth.file) and not exists(path):
            yield Problem(("sites", name, "rules"), f"`basic_auth` needs {path}; copy it to this machine")


def do_without(document: Document) -> Iterator[str]:
    """Takes out of the config what cannot be had here, and gives a note on each."""
    for table in (document.get("tls", {}), *document["sites"].values()):
        if path := _first_missing(table, "certificate", "key"):
            table.pop("certificate", None)
            table.pop("key", None)
            yield f"This machine has no {path}, so that certificate is left out; --tls makes local ones."
    if path := _first_missing(document.get("tls", {}), "ca_file"):
        del document["tls"]["ca_file"]
        yield f"This machine has no {path}, so edges trust the system's authorities."
    for site in document["sites"].values():
        for status in list(pages := site.get("error_pages", {})):
            if path := _first_missing(pages, status):
                del pages[status]
                yield f"This machine has no {path}, so that error page is left out."
    if path := _first_missing(document.get("mapping", {}), "database"):
        del document["mapping"]["database"]
        _forget_countries(document.get("regions", {}))
        yield f"This machine has no {path}, so clients are placed by their networks alone."
    folder = document.get("cache", {}).get("folder")
    if folder and not _can_create(Path(folder)):
        del document["cache"]["folder"]
        yield f"{folder} cannot be written, so the cache lies in its default folder."
    log = document.get("log", {}).get("access", "-")
    if log != "-" and not (os.path.isdir(Path(log).parent) and _can_create(Path(log))):
        document["log"]["access"] = "-"
        yield f"{log} cannot be written, so the access log is shown here."


def _first_missing(table: Document, *keys: str) -> str | None:
    return next((table[key] for key in keys if key in table and not is_readable(Path(table[key]))), None)


def _forget_countries(regions: Document) -> None:
    for name, region in list(regions.items()):
        places = [region.pop(key, None) for key in ("countries", "continents")]
        if any(places) and not region.get("networks"):
            del regions[name]
