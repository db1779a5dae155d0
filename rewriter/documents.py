"""Decides, for each URL of a page or stylesheet, whether it moves to an edge."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import partial
from hashlib import blake2b
from typing import TYPE_CHECKING, Self

from backbone.errors import EdgewardError
from backbone.naming.names import DEFAULT_PORTS, DEFAULT_SERIALS, SERIAL_SPACE, EdgeHosts, normalize_hostname
from rewriter.css import css_references
from rewriter.encoding import Edit, UnsafeDocument, read_css, read_html
from rewriter.headers import Headers
from rewriter.html import Page, scan_page
from rewriter.literal import is_run_by_framework, literal_targets, preloaded_by_headers
from rewriter.log import explain
from rewriter.patterns import PathPatterns
from rewriter.personal import Guard, GuardedPaths, guards_of, is_personal, may_need_cookies
from rewriter.policy import hashes_inline_styles, obstacles
from rewriter.references import Reference, Use
from rewriter.urls import MAX_URL_LENGTH, Url, cleaned, resolve

if TYPE_CHECKING:
    from backbone.config import Config

MAX_DOCUMENT_BYTES = 8 * 2**20

# Part of every rewritten ETag. Raise it when the same input and settings come to give other output.
_RULES_VERSION = 2
_HAS_HOST = re.compile(r"(?:https?:)?[/\\]{2}", re.IGNORECASE)
_PLACEHOLDER = re.compile(r"\{\{|\$\{|\{%|<%")
# The URLs inside a playlist are not rewritten, and would not all resolve from an edge.
_PLAYLISTS = (".m3u8", ".m3u", ".mpd")


@dataclass(frozen=True)
class _Document:
    url: Url
    codec: str
    obstacles: dict[Use, str]
    is_personal: bool = False

    @property
    def address(self) -> str:
        return self.url.origin + self.url.target


@dataclass
class Progress:
    """How much of a streamed page has been sent, and so can no longer change."""

    sent_bytes: int = 0
    moved: set[str] = field(default_factory=set)
    """The targets that have been sent as URLs on edges."""


class Rewriter:
    """Rewrites the documents of one site. Safe to share among threads.

    `site_url` is where browsers get the pages. `fingerprint` takes a percent-encoded path and gives a token
    that changes with the file's content, or None. Paths under `guards` stay. With `only_files`, the site is
    known to have no object that depends on who asks.
    """

    def __init__(
        self,
        site: str,
        hosts: EdgeHosts,
        *,
        serials: int = DEFAULT_SERIALS,
        include: Iterable[str] = (),
        exclude: Iterable[str] = (),
        site_url: str | None = None,
        fingerprint: Callable[[str], str | None] | None = None,
        guards: Iterable[Guard] = (),
        only_files: bool = False,
    ) -> None:
        try:
            self.site = normalize_hostname(site)
            self.hosts = replace(hosts, domain=normalize_hostname(hosts.domain))
            self.site_url = None if site_url is None else _absolute(site_url).origin
        except ValueError as error:
            raise EdgewardError(str(error)) from None
        if hosts.scheme not in DEFAULT_PORTS:
            raise EdgewardError(f"the edges' scheme cannot be {hosts.scheme!r}; use http or https")
        if hosts.port is not None and not 1 <= hosts.port <= 65535:
            raise EdgewardError(f"the edges' port cannot be {hosts.port}; use 1 to 65535")
        if not 1 <= serials <= SERIAL_SPACE:
            raise EdgewardError(f"serials cannot be {serials}; use 1 to {SERIAL_SPACE}")
        included, excluded = _patterns(include), _patterns(exclude)
        self.serials = serials
        self.fingerprint = fingerprint
        self._include, self._exclude = PathPatterns(included), PathPatterns(excluded)
        self.moves_nothing = not {"*", "/*"}.isdisjoint(excluded)
        guards = tuple(guards)
        self._guarded = GuardedPaths(guards)
        # What `include` names, the site's owner has vouched for.
        self._guesses = not (only_files or included)
        choices = (included, excluded, guards, only_files)
        settings = (_RULES_VERSION, self.site, self.hosts, serials, choices, self.site_url)
        self.signature = blake2b(ascii(settings).encode(), digest_size=6).hexdigest()
        """Differs between rewriters that could give different output."""

    @classmethod
    def for_site(
        cls, config: "Config", name: str, fingerprint: Callable[[str], str | None] | None = None
    ) -> Self:
        if name not in config.sites:
            raise EdgewardError(f"there is no site {name!r}; use one of: {', '.join(config.sites)}")
        site = config.sites[name]
        return cls(
            name,
            config.hosts,
            serials=site.serials,
            include=site.include,
            exclude=site.exclude,
            site_url=config.site_url(name),
            fingerprint=fingerprint,
            guards=guards_of(site.all_rules),
            only_files=site.folder is not None and not any(rule.origin for rule in site.all_rules),
        )

    def html(
        self,
        body: bytes,
        page_url: str,
        headers: Headers = (),
        *,
        request: Headers = (),
        progress: Progress | None = None,
    ) -> bytes:
        """The page with its objects on edges, or as it is if that would not be safe.

        With `progress`, `body` is as much of the page as has come, and only its new part is rewritten.
        """
        rewrite = partial(self._html, personal=is_personal(headers, request), progress=progress)
        return _or_unchanged(rewrite, body, page_url, headers)

    def css(self, body: bytes, page_url: str, headers: Headers = ()) -> bytes:
        """The stylesheet at `page_url`, made to work from an edge."""
        return _or_unchanged(self._css, body, page_url, headers)

    def _html(
        self, body: bytes, url: Url, headers: Headers, personal: bool, progress: Progress | None
    ) -> bytes:
        source = read_html(body, headers)
        page = scan_page(source.text)
        document = replace(self._document(url, source.codec, headers, page.policies), is_personal=personal)
        own = self._own_urls(page, document, headers)
        staying = self._literal_targets(page, own, document, headers)
        open_to_change = own
        if progress:
            sent = source.offset_of(progress.sent_bytes)
            # A URL at the very end may be cut short.
            open_to_change = {
                r: found for r, found in own.items() if sent <= r.start and r.end < len(source.text)
            }
            # A preload that went out as it was must still be of use.
            staying |= {
                found.target for r, found in own.items() if r.preload and r.start < sent
            } - progress.moved
        moving = {
            reference
            for reference, found in own.items()
            if found.target not in staying and self._may_move(reference, found, document)
        }
        moving -= _unmatched_preloads(own, moving)

        edits = []
        for reference, found in open_to_change.items():
            if reference in moving:
                edits.append(_edit(reference, self._on_edge(found)))
            elif reference.in_variable and Use.STYLE not in document.obstacles:
                edits += _pinned(reference, found, self.site_url)
        rewritten = source.edited(edits)
        if progress:
            progress.moved |= {found.target for r, found in open_to_change.items() if r in moving}
        return rewritten

    def _own_urls(self, page: Page, document: _Document, headers: Headers) -> dict[Reference, Url]:
        base = document.url if page.base is None else resolve(page.base, document.address, document.codec)
        if base is None:
            raise UnsafeDocument("its <base> is not an http or https URL")
        base_address = base.origin + base.marked_target

        references = page.references
        if hashes_inline_styles(headers, page.policies):
            explain(document.address, "inline CSS stays as it is: Content-Security-Policy lists hashes")
            references = [reference for reference in references if not reference.in_css]

        own: dict[Reference, Url] = {}
        for reference in references:
            found = self._own_url(reference, base_address, document)
            # Above <base>, it depends on timing which of the two bases a browser uses.
            above_base = page.base is not None and reference.start < page.base_offset
            if found and not (above_base and found != self._own_url(reference, document.address, document)):
                own[reference] = found
        return own

    def _literal_targets(
        self, page: Page, own: dict[Reference, Url], document: _Document, headers: Headers
    ) -> set[str]:
        if by_framework := is_run_by_framework(page, own):
            explain(
                self.site,
                "scripts, stylesheets and preloads stay at the origin: a framework knows their URLs",
            )
        return literal_targets(page, own, by_framework) | preloaded_by_headers(headers, document.address)

    def _css(self, body: bytes, url: Url, headers: Headers) -> bytes:
        source = read_css(body, headers)
        if self.site_url:
            home = _absolute(self.site_url)
            url = url._replace(scheme=home.scheme, authority=home.authority)
        document = self._document(url, source.codec, headers, [])
        edits = []
        for reference in css_references(source.text):
            if found := self._own_url(reference, document.address, document):
                if self._may_move(reference, found, document):
                    edits.append(_edit(reference, self._on_edge(found)))
                else:
                    edits += _pinned(reference, found, url.origin)
        return source.edited(edits)

    def _document(self, url: Url, codec: str, headers: Headers, policies: list[str]) -> _Document:
        # Behind a proxy that ends TLS, only the site's URL shows that browsers use https.
        scheme = "https" if (self.site_url or "").startswith("https:") else url.scheme
        return _Document(url, codec, obstacles(headers, policies, self.hosts, self.site, scheme))

    def _own_url(self, reference: Reference, base: str, document: _Document) -> Url | None:
        """What the reference names, if that is an object of this site."""
        if len(reference.url) > MAX_URL_LENGTH:
            return None
        text = cleaned(reference.url)
        if not text or text.startswith("#") or _PLACEHOLDER.search(text):
            return None
        if reference.in_variable and not (text.startswith("/") or _HAS_HOST.match(text)):
            return None
        url = resolve(text, base, document.codec)
        if url is None or self.hosts.serial_in(url.authority.partition(":")[0]) is not None:
            return None
        is_own = url.origin in (document.url.origin, self.site_url) or url.authority == self.site
        return url if is_own else None

    def _may_move(self, reference: Reference, url: Url, document: _Document) -> bool:
        target, path = url.target, url.path
        if reference.use is Use.SAME_ORIGIN or path.lower().endswith(_PLAYLISTS):
            return False
        if self._exclude.match(target) or (self._include and not self._include.match(target)):
            return False
        if self._guarded.match(target):
            return False
        if self._guesses and may_need_cookies(target, reference, document.is_personal):
            return False
        if reason := document.obstacles.get(reference.use):
            explain(document.address, f"URLs stay at the origin: {reason}")
        elif reason := reference.obstacle:
            explain(document.address, f"{path} stays at the origin: {reason}")
        return reason is None

    def _on_edge(self, url: Url) -> str:
        path = url.path
        prefix = self.hosts.url(self.site, path, self.serials).removesuffix(path)
        return url.under(prefix, self.fingerprint(path) if self.fingerprint else None)


def _or_unchanged(
    rewrite: Callable[[bytes, Url, Headers], bytes], body: bytes, page_url: str, headers: Headers
) -> bytes:
    try:
        if len(body) > MAX_DOCUMENT_BYTES:
            raise UnsafeDocument(f"it holds more than {MAX_DOCUMENT_BYTES} bytes")
        return rewrite(body, _absolute(page_url), headers)
    except (ValueError, OSError) as error:
        explain(page_url, f"not rewritten: {error}")
        return body


def _absolute(text: str) -> Url:
    url = resolve(text, text)
    if url is None:
        shown = text.partition("?")[0][:100]
        raise ValueError(f"{shown!r} is not a page's URL; write one such as https://example.com/")
    return url


def _patterns(patterns: Iterable[str]) -> tuple[str, ...]:
    listed = (patterns,) if isinstance(patterns, str) else tuple(patterns)
    for pattern in listed:
        if not pattern.startswith(("/", "*")):
            raise EdgewardError(f'patterns match the whole path; write "/{pattern}" or "*{pattern}"')
    return listed


def _edit(reference: Reference, url: str) -> Edit:
    return Edit(reference.start, reference.end, reference.spell(url))


def _pinned(reference: Reference, url: Url, origin: str | None) -> list[Edit]:
    """Makes a URL that stays absolute, since it may be resolved against an edge's URL."""
    if _HAS_HOST.match(cleaned(reference.url)):
        return []
    return [_edit(reference, url.under(origin or url.origin))]


def _unmatched_preloads(own: dict[Reference, Url], moving: set[Reference]) -> set[Reference]:
    """Preloads that must stay, because whatever uses the object will ask the origin for it."""
    moved, stayed = set(), set()
    stylesheet_stayed = False
    for reference, url in own.items():
        if reference in moving and not reference.preload:
            moved.add(url.target)
        elif not reference.preload:
            stayed.add(url.target)
            stylesheet_stayed |= reference.use is Use.STYLE
    return {
        reference
        for reference in moving
        if reference.preload
        and (target := own[reference].target) not in moved
        and (
            target in stayed
            or reference.use is Use.SCRIPT
            or (stylesheet_stayed and reference.use in (Use.FONT, Use.IMAGE))
        )
    }
