"""Fetches a video's next segment while the player is busy with this one."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable
from dataclasses import replace

from cachetools import LRUCache, TTLCache

from backbone.urls.rules import cache_key
from edge import playlists
from edge.caching.directives import NO_DIRECTIVES
from edge.caching.validation import CLIENT_CONDITIONS
from edge.errand import Errand
from edge.http.headers import Headers
from edge.messages import Request, Sink
from edge.pipeline.fill import Fill
from edge.pipeline.tasks import Background, Once
from edge.pipeline.warming import Nobody, NotWorthIt
from edge.routing import Route, Router
from edge.storage.entry import Entry
from edge.upstream.claims import Stage

REMEMBERED_BYTES = 16 * 2**20
RELEARN_SECONDS = 60
MAX_AT_ONCE = 32

_ABOUT_THE_FIRST_REQUEST = CLIENT_CONDITIONS | {b"cache-control", b"pragma"}


class SegmentsAhead:
    """It asks only for segments that a manifest lists, so the origin never sees a guessed URL."""

    def __init__(
        self, router: Router, background: Background, look_up: Callable[[Errand, Sink], Awaitable[None]]
    ) -> None:
        self._router = router
        self._look_up = look_up
        self._jobs: Once[None] = Once(background)
        # By a segment's key, the next one's. Each is used once: after that, the next segment is cached.
        self.following: LRUCache[bytes, bytes] = LRUCache(REMEMBERED_BYTES, lambda key: 300 + 2 * len(key))
        self._learnt: TTLCache[int, bool] = TTLCache(4096, RELEARN_SECONDS)

    def must_see(self, route: Route, headers: Headers) -> bool:
        """Whether requests for an object have to come by `notice`, and not take the short cut."""
        return route.site.settings.read_ahead and (
            route.key in self.following or playlists.is_manifest(route.target, headers.media_type)
        )

    def notice(self, errand: Errand, entry: Entry, headers: Headers, fill: Fill | None) -> None:
        route = errand.route
        if errand.warming or errand.claim.stage is not Stage.CLIENT or errand.request.method != b"GET":
            return
        if entry.status != 200 or len(self._jobs) >= MAX_AT_ONCE or not self.must_see(route, headers):
            return
        if (key := self.following.pop(route.key, None)) is not None:
            self._jobs.start(key, lambda: self._warm(errand, key))
        elif entry.version not in self._learnt:
            self._learnt[entry.version] = True
            self._jobs.start(entry.version, lambda: self._learn(route, entry, fill))

    async def _learn(self, route: Route, entry: Entry, fill: Fill | None) -> None:
        while fill is not None and not fill.done and not fill.sliced:
            await fill.wait(0)
        if entry.body is not None:
            self.following.update(await asyncio.to_thread(_keys_in, entry.body, entry.variant.coding, route))

    async def _warm(self, errand: Errand, key: bytes) -> None:
        first, route = errand.request, self._router.route_of_key(key)
        if route is None or route.policy.bypass:
            return
        headers = Headers(first.fields.headers.without(_ABOUT_THE_FIRST_REQUEST))
        request = Request(
            b"GET", route.target, replace(first.fields, headers=headers, asked=NO_DIRECTIVES), first.remote
        )
        ahead = Errand(request, route, errand.claim, warming=True)
        with contextlib.suppress(NotWorthIt):
            await self._look_up(ahead, Nobody(ahead))


def _keys_in(manifest: bytes, coding: bytes, route: Route) -> dict[bytes, bytes]:
    if coding:
        from rewriter.codings import decode  # Slow to import, and most edges never need it.

        try:
            manifest = decode(manifest, coding.decode("latin-1"), playlists.MAX_MANIFEST_BYTES)
        except ValueError:
            return {}

    def key(target: bytes) -> bytes:
        return cache_key(route.host, route.site.rules.normalize(target))

    found = playlists.successors(manifest[: playlists.MAX_MANIFEST_BYTES], route.host, route.target)
    return {key(one): key(following) for one, following in found.items()}
