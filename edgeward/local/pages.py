"""Which way each site's pages take under `up`, and the URL and `Host` that follow from it."""

from ipaddress import ip_address
from urllib.parse import urlsplit

from backbone.config import Site
from backbone.naming.address import Address
from backbone.naming.names import DEFAULT_PORTS
from edgeward.local.source import Document, Source

# A page that goes past the edges loses nothing by these. Any other action, a future one too, needs the edges.
_ABOUT_CACHING = frozenset(
    {"ttl", "ttl_by_status", "stale_if_error", "bypass", "ignore_no_cache", "vary_by", "headers"}
    | {"drop_query", "sort_query", "drop_cookies", "hide_cookies"}
)


def is_under_localhost(name: str) -> bool:
    """Browsers find only such names on this machine by themselves."""
    return f".{name}".endswith(".localhost")


def needs_edges(site: Site) -> bool:
    """Whether its pages depend on something that only edges do."""
    return bool(
        _only_edges_can_ask(site)
        or site.preset
        or site.error_pages
        or site.aliases
        or site.force_https
        or site.hsts
        or any(action not in _ABOUT_CACHING for rule in site.all_rules for action in rule.actions)
    )


def _only_edges_can_ask(site: Site) -> bool:
    if site.folder or site.address:
        return False
    is_bucket = not (site.app_urls and site.app_urls[0].startswith(("http:", "https:")))
    return bool(
        is_bucket or site.rewrite_at_edge or site.balance != "failover" or site.health_check or site.ca_file
    )


def sites_on_edges(source: Source, tls: bool) -> list[str]:
    """Those whose pages come through the edges."""
    return [
        name
        for name, site in source.config.sites.items()
        if source.whole_site or needs_edges(site) or (tls and is_under_localhost(name))
    ]


def has_origin_server(source: Source, name: str) -> bool:
    """Whether `edgeward origin` serves the site. Otherwise edges ask its app or bucket themselves."""
    site = source.config.sites[name]
    if site.folder or site.address:
        return True
    if _only_edges_can_ask(site):
        return False
    # Only `edgeward origin` makes Origin and Referer agree with an app's own Host.
    return _keeps_own_host(source, site) or not (source.whole_site or needs_edges(site))


def _keeps_own_host(source: Source, site: Site) -> bool:
    """An app that `--origin` gives by a name, or by https, may share its server with others."""
    if not (source.has_given_origin and site.app_urls):
        return False
    url = urlsplit(site.app_urls[0])
    return url.scheme == "https" or (url.scheme == "http" and _is_a_name(url.hostname or ""))


def _is_a_name(host: str) -> bool:
    try:
        ip_address(host)
    except ValueError:
        return host != "localhost"
    return False


def url_on_edges(name: str, document: Document) -> str:
    edge = next(iter(document["edges"].values()))
    if "certificate" in document.get("tls", {}) or "certificate" in document["sites"][name]:
        scheme, port = "https", edge["tls_port"]
    else:
        scheme, port = "http", Address.parse(edge["address"]).port
    return f"{scheme}://{name}" + ("" if port == DEFAULT_PORTS[scheme] else f":{port}")


def settings_for(source: Source, name: str, url: str) -> Document:
    """The keys that make a site, which browsers get at `url`, work as the user asked."""
    site, settings = source.config.sites[name], Document()
    if has_origin_server(source, name):
        if source.whole_site:
            settings["exclude"] = ["*"]
        if "synthetic" not in site.model_fields_set:
            settings["synthetic"] = True
        if host := _app_host(source, name, url):
            settings["origin_host"] = host
    else:
        settings["rewrite_at_edge"] = not source.whole_site
        if _keeps_own_host(source, site):
            settings["origin_host"] = site.origin_host or urlsplit(site.app_urls[0]).netloc
    return settings


def _app_host(source: Source, name: str, url: str) -> str | None:
    """The browser's own `Host`, unless the app is likely to want another. Its URLs then lead back here."""
    site, public = source.config.sites[name], urlsplit(url)
    if site.origin_host or not site.app_urls:
        return None
    if _keeps_own_host(source, site):
        return urlsplit(site.app_urls[0]).netloc
    if any(app.startswith("https:") for app in site.app_urls):
        return None
    is_local_name = source.has_given_origin or is_under_localhost(name)
    return public.netloc if is_local_name or public.hostname == name else None
