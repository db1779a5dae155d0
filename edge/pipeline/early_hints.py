"""Tells a browser what a public page needs, while the page is on its way from the origin."""

from collections.abc import Callable
from functools import partial
from itertools import islice
from typing import Final, NamedTuple
from urllib.parse import urlsplit

from cachetools import LRUCache

from backbone.urls.rules import cache_key, split_key
from edge.caching.sharing import Credentials, credentials_of
from edge.context import RequestContext
from edge.hints.needs import Need, fonts_of_stylesheet, needs_of_page, start_of
from edge.http.codings import coding_of
from edge.http.directives import response_directives
from edge.http.headers import Headers, Line
from edge.http.messages import Bytes, Sink
from edge.pipeline.exchange import Exchange
from edge.pipeline.fetches import Fetches
from edge.pipeline.taps import Tap
from edge.storage.cache import Cache
from edge.storage.entry import Entry
from edge.storage.purges import Verdict, tags_of

REMEMBERED_BYTES: Final = 8 * 2**20
MAX_HEAD_BYTES: Final = 64 * 1024
MAX_STYLESHEET_BYTES: Final = 2**20
MAX_NEEDS: Final = 16
MAX_FONTS: Final = 4
_MAX_FACES: Final = 64


class _Page(NamedTuple):
    needs: tuple[Need, ...]
    # False until it is known that they are the same for every stranger.
    is_public: bool
    tags: list[bytes]
    position: int
    size: int


class _Reader(Tap):
    """Keeps the start of a page, and hands it over when the response is complete."""

    def __init__(self, on_read: Callable[[int, Headers, bytes], None], inner: Sink) -> None:
        super().__init__(inner)
        self._on_read = on_read
        self._status, self._fields, self._start = 0, b"", b""
        self._is_page = False

    def start(self, status: int, reason: bytes, fields: bytes, length: int | None) -> None:
        self._status, self._fields = status, fields
        self._is_page = status == 200 and b"text/html" in fields
        self.inner.start(status, reason, fields, length)

    def write(self, data: Bytes, last: bool) -> bool:
        if self._is_page and len(self._start) < MAX_HEAD_BYTES:
            self._start += bytes(data[: MAX_HEAD_BYTES - len(self._start)])
        taken = self.inner.write(data, last)
        if last and (self._is_page or 300 <= self._status < 500) and self._status != 304:
            self._on_read(self._status, Headers.parse(self._fields), self._start)
        return taken


def _url_of(context: RequestContext) -> str:
    route = context.route
    return f"https://{route.host.decode()}{route.target.decode('latin-1')}"


class EarlyHints:
    """Learns from pages that were made without credentials, and only from those."""

    def __init__(self, cache: Cache, fetches: Fetches) -> None:
        self._cache = cache
        self._fetches = fetches
        self._pages: LRUCache[tuple[bytes, bytes], _Page] = LRUCache(REMEMBERED_BYTES, lambda page: page.size)
        # By the version of a stylesheet's body.
        self._fonts: LRUCache[int, list[Need]] = LRUCache(256)

    def follow(self, exchange: Exchange, context: RequestContext) -> None:
        """For a GET over TLS whose response has not begun."""
        request, route, fields = context.request, context.route, context.request.fields
        if fields.headers.get(b"sec-fetch-dest", b"document") != b"document":
            return
        name = (route.key, fields.overrides)
        # Browsers ignore them in HTTP/1.1, where some other clients take them for the response.
        if request.version == b"2" and (page := self._pages.get(name)) is not None and page.is_public:
            if self._cache.marks.verdict(route.key, page.tags, page.position) is Verdict.HARD:
                del self._pages[name]
            elif lines := self._lines(context, page):
                exchange.interim(103, lines)
        is_anonymous = credentials_of(fields.headers, fields.keys_cookies) is Credentials.NONE
        if is_anonymous and not (context.vouched or route.ruling.signed):
            exchange.tap(
                partial(_Reader, partial(self._learn, exchange, context, self._cache.marks.position))
            )

    def _learn(
        self,
        exchange: Exchange,
        context: RequestContext,
        position: int,
        status: int,
        headers: Headers,
        start: bytes,
    ) -> None:
        name = (context.route.key, context.request.fields.overrides)
        before = self._pages.pop(name, None)
        if status != 200 or headers.media_type != b"text/html":
            return
        head = start_of(start, coding_of(headers), MAX_HEAD_BYTES)
        named = needs_of_page(_url_of(context), headers.get(b"link", b""), head)
        needs = tuple(
            islice(dict.fromkeys([each for each in named if self._key_of(context, each)]), MAX_NEEDS)
        )
        # A page that starts a session may have the session in its URLs. Then no second stranger gets the same.
        is_public = not (response_directives(headers).private or b"set-cookie" in headers)
        is_public = is_public or (before is not None and before.needs == needs)
        tags = [] if exchange.entry is None else tags_of(exchange.entry.headers)
        size = (
            500
            + len(name[0])
            + sum([150 + len(each.url) for each in needs] + [50 + len(tag) for tag in tags])
        )
        if needs:
            self._pages[name] = _Page(needs, is_public, tags, position, size)

    def _key_of(self, context: RequestContext, need: Need) -> bytes | None:
        """None for an object that is not the site's own."""
        parts, route = urlsplit(need.url), context.route
        if parts.scheme != "https" or parts.path.startswith("//"):
            return None
        target = (parts.path + ("?" + parts.query if parts.query else "")).encode()
        if parts.netloc.encode() in (route.host, route.site.public_host):
            return cache_key(route.host, target)
        on_serial_host = self._cache.router.hosts.serial_in(parts.hostname or "") is not None
        return target if on_serial_host and split_key(target)[0] == route.host else None

    def _stored(self, key: bytes | None) -> Entry | None:
        entries = self._cache.memory.variants.get(self._cache.router.normal_key(key or b"/"), ())
        return next((entry for entry in entries if entry.status == 200 and self._cache.check(entry)), None)

    def _lines(self, context: RequestContext, page: _Page) -> list[Line]:
        needs: list[Need] = []
        fonts: list[Need] = []
        for need in page.needs:
            key = self._key_of(context, need)
            if (entry := self._stored(key)) is not None and need.kind == b"style":
                fonts += self._fonts_in(need, entry)
            # A browser would fetch it twice.
            if entry is not None or not self._fetches.is_never_stored(key or b""):
                needs.append(need)
        # A stylesheet often declares more fonts than any page uses. The used ones have been asked for.
        used = [
            font
            for font in dict.fromkeys(fonts)
            if font not in needs and self._stored(self._key_of(context, font))
        ]
        own = f"https://{context.route.host.decode()}/"
        return [(b"Link", _link(need, own)) for need in needs + used[:MAX_FONTS]]

    def _fonts_in(self, stylesheet: Need, entry: Entry) -> list[Need]:
        if entry.body is None or not entry.freshness.shared:
            return []
        if (fonts := self._fonts.get(entry.version)) is None:
            css = start_of(entry.body, entry.variant.coding, MAX_STYLESHEET_BYTES)
            fonts = self._fonts[entry.version] = list(
                islice(fonts_of_stylesheet(stylesheet.url, css), _MAX_FACES)
            )
        return fonts


def _link(need: Need, own: str) -> bytes:
    url = "/" + need.url.removeprefix(own) if need.url.startswith(own) else need.url
    return b"<%b>; rel=preload; as=%b%b" % (url.encode(), need.kind, b"; crossorigin" * need.crossorigin)
