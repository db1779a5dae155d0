"""A folder's rewritten pages and stylesheets, and the fingerprints in them. Everything here blocks."""

import threading
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass
from urllib.parse import urljoin

from cachetools import LRUCache

from backbone.config import Config
from origin.folder import MAX_HASHED_BYTES, Folder, OpenFile, Refused, short_hash
from origin.media_types import CSS, HTML
from rewriter import MAX_DOCUMENT_BYTES, Rewriter

MAX_EMBEDDED_FILES = 10_000
_CACHE_BYTES = 64 * 2**20
_ENTRY_BYTES = 256

# One rewriter serves all threads, and each rewrite notes its own look-ups.
_lookup: ContextVar[Callable[[str], str | None]] = ContextVar("lookup")


@dataclass(frozen=True)
class Document:
    """A page or stylesheet as it is served after rewriting."""

    body: bytes
    digest: str
    embedded: dict[str, str | None]
    """The fingerprint that each embedded path had when the body was made."""

    @property
    def weight(self) -> int:
        return len(self.body) + sum(_ENTRY_BYTES + len(path) for path in self.embedded)


class Documents:
    """Rewrites a folder's pages and stylesheets, caches the results, and gives files their fingerprints."""

    def __init__(self, config: Config, site_name: str, folder: Folder) -> None:
        site = config.sites[site_name]
        self._folder = folder
        self._fingerprints = site.fingerprints
        self._site_root = urljoin(config.site_url(site_name), "/").removesuffix("/")
        self._rewriter = Rewriter.for_site(
            config, site_name, fingerprint=(lambda path: _lookup.get()(path)) if site.fingerprints else None
        )
        self._cache: LRUCache[tuple[str, str, bool], tuple[Document, int]] = LRUCache(
            _CACHE_BYTES, getsizeof=lambda entry: entry[1]
        )
        self._lock = threading.Lock()

    def rewritten(self, file: OpenFile, path: str) -> Document | None:
        """The file as it is served at `path`, or None if it goes out as it is."""
        if (
            file.media_type not in (HTML, CSS)
            or file.size > MAX_DOCUMENT_BYTES
            or self._rewriter.moves_nothing
        ):
            return None
        return self._document(file, path, fingerprinted=True)

    def fingerprint(self, file: OpenFile, path: str) -> str | None:
        """A token that changes whenever the bytes served at `path` do, or None if there is none."""
        if not self._fingerprints or file.media_type == HTML or file.size > MAX_HASHED_BYTES:
            return None
        if file.media_type != CSS:
            return self._folder.digest(file)
        # Hashing the set of files within reach, and not the imports' own tokens, makes cycles harmless.
        digests: dict[str, str | None] = {path: self._folder.digest(file)}
        waiting = self._embedded_paths(file, path)
        while waiting:
            if (other_path := waiting.pop()) in digests:
                continue
            if len(digests) > MAX_EMBEDDED_FILES:
                return None
            try:
                with self._folder.open(other_path) as other:
                    digests[other_path] = self._folder.digest(other)
                    waiting += self._embedded_paths(other, other_path)
            except Refused:
                digests[other_path] = None
        return short_hash(repr((self._rewriter.signature, sorted(digests.items()))).encode())

    def _fingerprint_at(self, path: str) -> str | None:
        try:
            with self._folder.open(path) as file:
                return self.fingerprint(file, path)
        except (Refused, OSError):
            return None

    def _embedded_paths(self, file: OpenFile, path: str) -> list[str]:
        if file.media_type != CSS or file.size > MAX_DOCUMENT_BYTES:
            return []
        return list(self._document(file, path, fingerprinted=False).embedded)

    def _document(self, file: OpenFile, path: str, *, fingerprinted: bool) -> Document:
        key = (path, file.media_type + self._folder.digest(file), fingerprinted)
        with self._lock:
            known, _ = self._cache.get(key, (None, 0))
        if known and (
            not fingerprinted or all(self._fingerprint_at(at) == was for at, was in known.embedded.items())
        ):
            return known
        document = self._rewrite(file, path, fingerprinted=fingerprinted)
        weight = _ENTRY_BYTES + len(path) + document.weight
        if weight <= _CACHE_BYTES:
            with self._lock:
                self._cache[key] = (document, weight)
        return document

    def _rewrite(self, file: OpenFile, path: str, *, fingerprinted: bool) -> Document:
        embedded: dict[str, str | None] = {}

        def look_up(at: str) -> str | None:
            if at not in embedded:
                embedded[at] = self._fingerprint_at(at) if fingerprinted else None
            return embedded[at]

        rewrite = self._rewriter.html if file.media_type == HTML else self._rewriter.css
        outer = _lookup.set(look_up)
        try:
            body = rewrite(file.read(0, file.size), self._site_root + path)
        finally:
            _lookup.reset(outer)
        return Document(body, short_hash(body), embedded)
