"""Whether a document's policies let it load objects from edges. Where in doubt, they do not."""

import re
from collections.abc import Sequence

from backbone.naming.names import DEFAULT_PORTS, EdgeHosts
from rewriter.headers import Headers, field
from rewriter.references import Use

_DIRECTIVES = {
    Use.IMAGE: ("img-src",),
    Use.FONT: ("font-src",),
    Use.MEDIA: ("media-src",),
    Use.SCRIPT: ("script-src-elem", "script-src"),
    Use.STYLE: ("style-src-elem", "style-src"),
}
_HOST_SOURCE = re.compile(r"(?:(https?)://)?(\*|\*\.[^/:]+)(?::(\*|[0-9]{1,5}))?(/.*)?")

Policy = dict[str, list[str]]


def obstacles(
    headers: Headers, meta_policies: Sequence[str], hosts: EdgeHosts, site: str, scheme: str
) -> dict[Use, str]:
    """For each use that edges may not serve in a document of this `scheme`, the reason."""
    if scheme == "https" and hosts.scheme == "http":
        return dict.fromkeys(Use, "the page is https and the edges are http")
    if field(headers, b"cross-origin-embedder-policy").lower().startswith("require-corp"):
        return dict.fromkeys(Use, "Cross-Origin-Embedder-Policy is require-corp")
    found = {}
    for policy in _policies(headers, meta_policies):
        if "upgrade-insecure-requests" in policy and hosts.scheme == "http":
            return dict.fromkeys(Use, "Content-Security-Policy upgrades requests and the edges are http")
        for use, names in _DIRECTIVES.items():
            name = next((name for name in (*names, "default-src") if name in policy), None)
            if name and not _allows_edges(policy[name], use, hosts, site, scheme):
                port = "" if hosts.port in (None, DEFAULT_PORTS[hosts.scheme]) else f":{hosts.port}"
                source = f"{hosts.scheme}://*.{hosts.zone}{port}"
                found[use] = f"Content-Security-Policy {name} does not allow {source}"
    # A stylesheet on an edge names its images and fonts there too, and the page's policy governs those.
    if reason := found.get(Use.IMAGE) or found.get(Use.FONT):
        found.setdefault(Use.STYLE, reason)
    return found


def hashes_inline_styles(headers: Headers, meta_policies: Sequence[str]) -> bool:
    """Whether a policy admits inline CSS by its hash, which any change would spoil."""
    return any(
        source.startswith("'sha")
        for policy in _policies(headers, meta_policies)
        for name in ("style-src-elem", "style-src-attr", "style-src", "default-src")
        for source in policy.get(name, ())
    )


def _policies(headers: Headers, meta_policies: Sequence[str]) -> list[Policy]:
    texts = [
        *field(headers, b"content-security-policy").split(","),
        *field(headers, b"content-security-policy-report-only").split(","),
        *meta_policies,
        # Browsers differ on whether a comma in <meta> starts another policy.
        *(part for text in meta_policies for part in text.split(",")),
    ]
    return [policy for text in texts if (policy := _parse(text))]


def _parse(text: str) -> Policy:
    policy: Policy = {}
    for directive in text.lower().split(";"):
        if words := directive.split():
            policy.setdefault(words[0], words[1:])
    return policy


def _allows_edges(sources: list[str], use: Use, hosts: EdgeHosts, site: str, scheme: str) -> bool:
    if use is Use.SCRIPT and "'strict-dynamic'" in sources:
        return False
    return any(_covers_edges(source, hosts, site, scheme) for source in sources)


def _covers_edges(source: str, hosts: EdgeHosts, site: str, page_scheme: str) -> bool:
    """Whether a source expression matches every serial hostname (CSP Level 3, section 6.7.2)."""
    if source in ("*", "http:", f"{hosts.scheme}:"):
        return True
    match = _HOST_SOURCE.fullmatch(source)
    if match is None:
        return False
    scheme, host, port, path = match.groups()
    default_port = DEFAULT_PORTS[hosts.scheme]
    return (
        (scheme or page_scheme) in ("http", hosts.scheme)
        and f".{hosts.zone}".endswith(host[1:])
        and (port == "*" or int(port or default_port) == (hosts.port or default_port))
        and path in (None, "/", f"/{site}/")
    )
