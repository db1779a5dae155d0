"""A site as an edge serves it: its settings and rules, and the files that they name."""

import mimetypes
from collections.abc import Callable
from pathlib import Path
from typing import Final
from urllib.parse import urlsplit

from backbone.config import Config, Site
from backbone.config.rule_values import by_status
from backbone.files import read_limited
from backbone.mapping.geo import Geo, IpAddress
from backbone.naming.names import DEFAULT_PORTS
from backbone.urls.rules import Policy
from edge.rules.clients import Clients
from edge.rules.rulebook import Rulebook, Ruling

MAX_ERROR_PAGE_BYTES: Final = 2**20
# Among all the sites that have rules.
_REMEMBERED_PATHS: Final = 32_768


class ErrorPage:
    """What is shown in place of an error's own body."""

    def __init__(self, path: Path) -> None:
        self.body = read_limited(path, MAX_ERROR_PAGE_BYTES)
        self.media_type = (mimetypes.guess_type(path.name)[0] or "text/html").encode()
        if self.media_type.startswith(b"text/") and _is_utf8(self.body):
            self.media_type += b"; charset=utf-8"


def _is_utf8(data: bytes) -> bool:
    return data.decode("utf-8", "replace").encode() == data


class ServedSite:
    """A site's settings and rules, ready for use."""

    def __init__(self, name: str, config: Config, clients: Clients, remembered_paths: int) -> None:
        settings: Site = config.sites[name]
        self.name = name
        self.settings = settings
        self.clients = clients
        self.rulebook = Rulebook(name, settings, clients, remembered_paths)
        self.rules = self.rulebook.site_rules
        self.signs: bool = self.rules.signs
        self.unruled: Ruling = self.rulebook.unruled
        self.has_rules = bool(self.rules.rules)
        self.url = config.site_url(name).encode()
        parts = urlsplit(config.site_url(name))
        is_own = parts.hostname == name and parts.port not in (None, DEFAULT_PORTS[parts.scheme])
        # Its name as browsers write it, if that has a port.
        self.public_host = parts.netloc.encode() if is_own else b""
        self.force_https: bool = settings.force_https
        self.compresses_uncached: bool = settings.compress and settings.compress_uncached
        self.early_hints: bool = settings.early_hints
        self.hsts = b""
        if settings.hsts is not None:
            self.hsts = b"max-age=%d%b" % (
                int(settings.hsts),
                b"; includeSubDomains" * settings.hsts_subdomains,
            )
        self._error_pages = {key: ErrorPage(path) for key, path in settings.error_pages.items()}

    def policy(self, target: bytes) -> Policy:
        """By the path alone."""
        return self.rulebook.policy_by_path(target) if self.has_rules else self.unruled.policy

    def error_page(self, status: int) -> ErrorPage | None:
        key = by_status(self._error_pages, status) if self._error_pages else None
        return None if key is None else self._error_pages[key]


def served_sites(config: Config) -> dict[bytes, ServedSite]:
    """Raises EdgewardError if a file cannot be used."""
    ruled = [site for site in config.sites.values() if site.all_rules]
    country_of: Callable[[IpAddress], str] | None = None
    if any(rule.needs_country for site in ruled for rule in site.all_rules):
        country_of = Geo(config).country
    clients, paths = (
        Clients(config.trusted_proxies, country_of),
        max(256, _REMEMBERED_PATHS // (len(ruled) or 1)),
    )
    return {name.encode(): ServedSite(name, config, clients, paths) for name in config.sites}
