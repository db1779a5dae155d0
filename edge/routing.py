"""Which site, object and rules a request is about. Anything else is refused, so the edge is no open proxy."""

import re
from collections.abc import Sequence
from typing import Final
from urllib.parse import urlsplit

from backbone.config import Config, Site
from backbone.naming.names import SERIAL_FIELD, serial_of, split_edge_target
from backbone.urls import signing
from backbone.urls.rules import Policy, SiteRules, cache_key, split_key
from edge.caching.overrides import overrides_of
from edge.http.codings import accepted_codings
from edge.http.directives import NO_DIRECTIVES, request_directives
from edge.http.fields import (
    AUTHORIZATION,
    CACHE_CONTROL,
    COOKIE,
    FORWARDING,
    HOST,
    LENGTH,
    OVERRIDING,
    PEER,
    RANGE,
    SERIAL,
)
from edge.http.headers import Headers, Line, end_to_end
from edge.http.messages import Fields, Refusal, Request

PEER_FIELD: Final = b"edgeward-peer"

_HOST: Final = re.compile(rb"(\[[0-9a-f:.]{2,45}\]|[a-z0-9_.-]{1,254}?)\.?(:[0-9]{0,5})?")
_MAX_HOSTS: Final = 4096
_SERIAL_FIELD: Final = SERIAL_FIELD.encode()
_SET_BY_THE_EDGE: Final = HOST | LENGTH | PEER | FORWARDING


class ServedSite:
    """A site's settings and rules, ready for use."""

    def __init__(self, name: str, settings: Site) -> None:
        self.name = name
        self.settings = settings
        self.rules = SiteRules(settings)
        # Where there are no rules, every target has this one.
        self.only_policy = None if settings.rules else self.rules.policy(b"/")

    def policy(self, target: bytes) -> Policy:
        return self.rules.policy(target) if self.only_policy is None else self.only_policy


class Route:
    """The object that a request is about, and the rules for it."""

    def __init__(self, site: ServedSite, host: bytes, target: bytes, key: bytes, policy: Policy) -> None:
        self.site = site
        # The site's name; on a stand-alone edge, the Host that the client sent.
        self.host = host
        self.target = target
        self.key = key
        self.policy = policy

    @property
    def is_normal(self) -> bool:
        """False for a key from before a change of rules, which no request leads to and no purge names."""
        return self.site.only_policy is not None or self.policy.normalize(self.target) == self.target

    @property
    def serial(self) -> int:
        return serial_of(self.site.name, self.target.decode("latin-1"), self.site.settings.serials)


class _Host:
    def __init__(self, with_port: bytes, in_keys: bytes, is_serial: bool) -> None:
        self.with_port = with_port
        self.in_keys = in_keys
        self.is_serial = is_serial
        self.key_prefix = b"" if is_serial else cache_key(in_keys, b"")


class Router:
    """Finds each request's site and rules.

    With `any_host`, the config's only site stands for every Host, each with its own cache keys.
    """

    def __init__(self, config: Config, any_host: bool = False) -> None:
        self._any_host = any_host
        self.configure(config)

    def configure(self, config: Config) -> None:
        self._hosts = config.hosts
        self._known_hosts: dict[bytes, _Host] = {}
        self.sites = {name.encode(): ServedSite(name, site) for name, site in config.sites.items()}
        self.keying = {site.name: site.rules.keying for site in self.sites.values()}
        self._default = next(iter(self.sites.values())) if self._any_host else None

    def _read_host(self, value: bytes) -> _Host:
        match = _HOST.fullmatch(value.lower())
        if match is None:
            raise Refusal(400, "the request needs one valid Host header")
        name, port = match[1], match[2] or b""
        with_port = name if port in (b":", b":80", b":443") else name + port
        is_serial = self._default is None and self._hosts.serial_in(name.decode()) is not None
        if len(self._known_hosts) >= _MAX_HOSTS:
            self._known_hosts.clear()
        host = self._known_hosts[value] = _Host(with_port, with_port if self._any_host else name, is_serial)
        return host

    def digest(self, received: Headers, secure: bool, from_trusted_proxy: bool) -> Fields:
        value = received.get(b"host", b"")
        host = self._known_hosts.get(value) or self._read_host(value)
        groups = received.groups
        peer_claim = received.get(PEER_FIELD) if groups & PEER else None
        if host.is_serial:
            headers = end_to_end(received, _SET_BY_THE_EDGE | SERIAL | COOKIE | AUTHORIZATION)
            headers = headers.adding(_SERIAL_FIELD, b"?1")
        else:
            headers = end_to_end(received, _SET_BY_THE_EDGE if peer_claim else _SET_BY_THE_EDGE | SERIAL)

        forwarded: Sequence[Line] = ()
        # A peer's claim is checked before anything is served.
        if groups & FORWARDING and (from_trusted_proxy or peer_claim):
            forwarded = received.of_groups(FORWARDING)
            if host.is_serial:
                forwarded = [line for line in forwarded if line[0].lower() != b"x-forwarded-host"]
            if scheme := received.tokens(b"x-forwarded-proto"):
                secure = scheme[0] == b"https"
        overrides = b""
        if groups & OVERRIDING or forwarded:
            overrides = overrides_of([*forwarded, *headers.of_groups(OVERRIDING)], host.in_keys, secure)

        groups = headers.groups
        return Fields(
            headers,
            host.with_port,
            host.is_serial,
            host.key_prefix,
            secure,
            request_directives(headers) if groups & CACHE_CONTROL else NO_DIRECTIVES,
            # A range counts the bytes of the unencoded body.
            () if groups & RANGE else accepted_codings(headers.get(b"accept-encoding")),
            peer_claim,
            forwarded,
            from_trusted_proxy,
            overrides,
        )

    def route_of_key(self, key: bytes) -> Route | None:
        host, target = split_key(key)
        site = self._default or self.sites.get(host)
        return Route(site, host, target, key, site.policy(target)) if site else None

    def normal_key(self, key: bytes) -> bytes:
        route = self.route_of_key(key) if b"?" in key else None
        return cache_key(route.host, route.policy.normalize(route.target)) if route else key

    def route(self, request: Request) -> Route:
        prefix, target = request.fields.key_prefix, request.target
        if request.fields.on_serial_host:
            name, rest = split_edge_target(target.decode("latin-1"))
            prefix, target = cache_key(name.encode("latin-1", "replace"), b""), rest.encode("latin-1")
        host = prefix[1:]
        site = self._default or self.sites.get(host)
        if site is None:
            raise self._unknown_site(request)
        policy = site.policy(target)
        if site.only_policy is None:
            target = policy.normalize(target)
        return Route(site, host, target, prefix + target, policy)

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
    if fields.groups & CACHE_CONTROL and policy.ignore_no_cache:
        fields = fields.leaving_out(CACHE_CONTROL, fields.asked.without_reload())
    if fields.groups & COOKIE and policy.drop_cookies:
        fields = fields.leaving_out(COOKIE, fields.asked)
    return fields
