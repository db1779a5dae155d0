"""The page of sites, clusters and edges."""

from collections.abc import Iterable, Sequence
from html import escape

from backbone.config import Config
from backbone.members import Heartbeat

_REFRESH_SECONDS = 5
_STYLE = """
:root { color-scheme: light dark; font: 16px/1.5 system-ui, sans-serif }
body { max-width: 52rem; margin: 2.5rem auto; padding: 0 1rem }
h1 { margin: 0 } h2 { margin: 2rem 0 .25rem; font-size: 1.15rem }
small, th, header p { color: #80868f; font-weight: 400; margin: 0 }
table { width: 100%; border-collapse: collapse; table-layout: fixed }
th, td { padding: .4rem .75rem .4rem 0; text-align: left; border-bottom: 1px solid #8884 }
td { overflow-wrap: anywhere }
.alive { color: #1a9850 } .down { color: #e0443a; font-weight: 600 }
.warning { padding: .6rem 1rem; border-left: 4px solid #e6a100; background: #e6a10022 }
"""


def _table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """The cells are HTML already."""
    head = "".join(f'<th scope="col">{heading}</th>' for heading in headings)
    body = "".join(f"<tr>{''.join(f'<td>{cell}</td>' for cell in row)}</tr>\n" for row in rows)
    return f"<table>\n<tr>{head}</tr>\n{body}</table>"


def _sites(config: Config) -> str:
    rows = []
    for name, site in config.sites.items():
        url = escape(config.site_url(name))
        kind = "folder" if site.folder else "app"
        rows.append((escape(name), f'<a href="{url}/">{url}</a>', kind, str(site.serials)))
    return "<h2>Sites</h2>\n" + _table(("Site", "Pages", "Origin", "Serials"), rows)


def _edge_row(edge: Heartbeat) -> Sequence[str]:
    member, state = edge.member, "alive" if edge.standing == "serving" else edge.standing
    texts = (member.name, str(member.address), f"{member.weight:g}")
    return (*map(escape, texts), f'<span class="{state}">{state}</span>')


def _cluster(config: Config, name: str, edges: Sequence[Heartbeat]) -> str:
    description = config.clusters[name].description if name in config.clusters else ""
    rows = [_edge_row(edge) for edge in edges if edge.member.cluster == name]
    table = _table(("Edge", "Address", "Weight", "State"), rows) if rows else "<p>No edges.</p>"
    return f"<h2>Cluster {escape(name)} <small>{escape(description)}</small></h2>\n{table}"


def render(config: Config, edges: Sequence[Heartbeat], stale: bool) -> str:
    names = sorted({*config.clusters, *(edge.member.cluster for edge in edges)})
    clusters = "\n".join(_cluster(config, name, edges) for name in names)
    warning = '<p class="warning">Redis is not answering. These are the edges last known.</p>'
    return f"""<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="refresh" content="{_REFRESH_SECONDS}">
<link rel="icon" href="data:,">
<title>Edgeward: {escape(config.domain)}</title>
<style>{_STYLE}</style>
<header>
<h1>Edgeward</h1>
<p>{escape(config.domain)}: {sum(edge.alive for edge in edges)} of {len(edges)} edges alive</p>
</header>
<main>
{warning if stale else ""}
{_sites(config)}
{clusters}
</main>
</html>
"""
