"""Which site, object and rules a request is about. Anything else is refused, so the edge is no open proxy."""

import re
from dataclasses import dataclass, replace
from urllib.parse import urlsplit

from backbone.config import Config, Site
from backbone.naming.names import SERIAL_FIELD, serial_of, split_edge_target
from backbone.urls import signing
from backbone.urls.rules import Policy, SiteRules, cache_key, split_key
from edge.caching.directives import request_directives
from edge.caching.overrides import FORWARDING, OVERRIDING, overrides_of
from edge.caching.validation import CLIENT_CONDITIONS, ORIGIN_CONDITIONS
from edge.http.codings import CODINGS, accepted_codings
from edge.http.headers import Headers
from edge.messages import Fields, Refusal, Request

PEER_FIELD = b"edgeward-peer"

_HOST = re.compile(rb"(\[[0-9a-f:.]{2,45}\]|[a-z0-9_.-]{1,254}?)\.?(:[0-9]{0,5})?")
_SERIAL_LINE = (SERIAL_FIELD.encode(), b"?1")
_NOT_FROM_SERIAL_HOSTS = frozenset({b"cookie", b"authorization", b"x-forwarded-host"})
_SET_BY_THE_EDGE = frozenset({b"host", b"content-length", PEER_FIELD})
_SET_BY_THE_FIRST_EDGE = _SET_BY_THE_EDGE | {b"edgeward-serial", b"edgeward_serial"}
_CONDITIONS = CLIENT_CONDITIONS | ORIGIN_CONDITIONS
# All that `digest` reads for a plain request, apart from the headers that it only passes on.
ESSENTIAL_FIELDS = _CONDITIONS | {
    PEER_FIELD,
    *b"host accept-encoding cache-control pragma x-forwarded-proto".split(),
}


class ServedSite:
    def __init__(self, name: str, settings: Site) -> None:
        self.name = name
        self.settings = settings
        self.rules = SiteRules(settings)


@dataclass(slots=True)
class Route:
    site: ServedSite
    # The site's name; on a stand-alone edge, the Host that the client sent.
    host: bytes
    target: bytes
    key: bytes
    policy: Policy

    @property
    def is_normal(self) -> bool:
        """False for a key from before a change of rules, which no request leads to and no purge names."""
        return self.policy.normalize(self.target) == self.target

    @property
    def serial(self) -> int:
        return serial_of(self.site.name, self.target.decode("latin-1"), self.site.settings.serials)


class Router:
    """With `any_host`, the config's only site stands for every Host, each with its own cache keys."""

    def __init__(self, config: Config, any_host: bool = False) -> None:
        self._any_host = any_host
        self.configure(config)

    def configure(self, config: Config) -> None:
        self._hosts = config.hosts
        self.sites = {name.encode(): ServedSite(name, site) for name, site in config.sites.items()}
        self.keying = {site.name: site.rules.keying for site in self.sites.values()}
        self._default = next(iter(self.sites.values())) if self._any_host else None

    def digest(self, received: Headers, secure: bool, from_trusted_proxy: bool) -> Fields:
        match = _HOST.fullmatch(received.get(b"host", b"").lower())
        if match is None:
            raise Refusal(400, "the request needs one valid Host header")
        name, port = match[1], match[2] or b""
        host = name if port in (b":", b":80", b":443") else name + port
        on_serial_host = self._default is None and self._hosts.serial_in(name.decode()) is not None

        peer_claim = received.get(PEER_FIELD)
        forwarding = {name for name in received.values if name[0] in b"xf" and FORWARDING.fullmatch(name)}
        dropped = (
            received.hop_by_hop() | (_SET_BY_THE_EDGE if peer_claim else _SET_BY_THE_FIRST_EDGE) | forwarding
        )
        if on_serial_host:
            headers = Headers([*received.without(dropped | _NOT_FROM_SERIAL_HOSTS), _SERIAL_LINE])
            forwarding -= _NOT_FROM_SERIAL_HOSTS
        else:
            headers = Headers(received.without(dropped))
        forwarded = received.only(forwarding) if forwarding and (from_trusted_proxy or peer_claim) else []
        # A peer's claim is checked before anything is served.
        if (from_trusted_proxy or peer_claim) and (scheme := received.tokens(b"x-forwarded-proto")):
            secure = scheme[0] == b"https"

        site_host = host if self._default else name
        overriding = forwarded + headers.only(set(filter(OVERRIDING.fullmatch, headers.values)))

        asked = request_directives(headers)
        # A range counts the bytes of the unencoded body.
        codings = () if b"range" in headers else accepted_codings(headers.get(b"accept-encoding"))
        style = None
        if peer_claim is None and not asked.no_transform and _CONDITIONS.isdisjoint(headers.values):
            style = on_serial_host + 2 * (1 + CODINGS.index(codings[0]) if codings else 0)
        return Fields(
            headers=headers,
            host=host,
            on_serial_host=on_serial_host,
            key_prefix=b"" if on_serial_host else cache_key(site_host, b""),
            secure=secure,
            asked=asked,
            codings=codings,
            style=style,
            peer_claim=peer_claim,
            forwarded=forwarded,
            from_trusted_proxy=from_trusted_proxy,
            overrides=overrides_of(overriding, site_host, secure) if overriding else b"",
        )

    def route_of_key(self, key: bytes) -> Route | None:
        host, target = split_key(key)
        site = self._default or self.sites.get(host)
        return Route(site, host, target, key, site.rules.policy(target)) if site else None

    def normal_key(self, key: bytes) -> bytes:
        route = self.route_of_key(key) if b"?" in key else None
        return cache_key(route.host, route.policy.normalize(route.target)) if route else key

    def route(self, request: Request) -> Route:
        fields, target = request.fields, request.target
        if fields.on_serial_host:
            name, rest = split_edge_target(target.decode("latin-1"))
            host, target = name.encode("latin-1", "replace"), rest.encode("latin-1")
        else:
            host = fields.key_prefix[1:]
        site = self._default or self.sites.get(host)
        if site is None:
            raise self._unknown_site(request)
        policy = site.rules.policy(target)
        target = policy.normalize(target)
        return Route(site, host, target, cache_key(host, target), policy)

    def _unknown_site(self, request: Request) -> Refusal:
        if not request.fields.on_serial_host:
            return Refusal(421, "this edge serves no site by that name")
        # A stylesheet that no rewriter saw asks for url(/a.png) without its site. Its Referer has the site.
        try:
            referer = urlsplit(request.fields.headers.get(b"referer", b"").decode("latin-1"))
        except ValueError:
            referer = urlsplit("")
        site = split_edge_target(referer.path)[0].encode("latin-1", "replace")
        if site in self.sites and self._hosts.serial_in(referer.hostname or "") is not None:
            lines = [(b"Location", cache_key(site, request.target)), (b"Access-Control-Allow-Origin", b"*")]
            return Refusal(307, "the path must start with the site's name", lines)
        return Refusal(404, "the path must start with the name of a site that this edge serves")


def check_signature(request: Request, route: Route, now: float) -> None:
    target = split_key(request.target)[1] if request.fields.on_serial_host else request.target
    try:
        signing.verify(route.site.settings.signing_key or "", route.site.name, target, now)
    except signing.BadSignature as error:
        raise Refusal(403, str(error)) from None


def under_policy(fields: Fields, policy: Policy) -> Fields:
    if policy.ignore_no_cache:
        fields = replace(fields, asked=fields.asked.without_reload())
        fields.headers = Headers(fields.headers.without({b"cache-control", b"pragma"}))
    if policy.drop_cookies and b"cookie" in fields.headers:
        fields = replace(fields, headers=Headers(fields.headers.without({b"cookie"})))
    return fields
