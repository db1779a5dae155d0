"""Fetches a video's next segment while the player is busy with this one."""

import asyncio
from collections.abc import Awaitable, Callable
from functools import partial

from cachetools import LRUCache, TTLCache

from backbone.urls.rules import cache_key, split_key
from edge import playlists
from edge.background import Background, Once
from edge.caching.validation import CLIENT_CONDITION
from edge.context import RequestContext, Stage
from edge.http.directives import NO_DIRECTIVES
from edge.http.fields import CACHE_CONTROL
from edge.pipeline.fill import Fill
from edge.routing import Route
from edge.storage.entry import Entry

REMEMBERED_BYTES = 16 * 2**20
RELEARN_SECONDS = 60
MAX_AT_ONCE = 32

_ABOUT_THE_FIRST_REQUEST = CLIENT_CONDITION | CACHE_CONTROL


class SegmentsAhead:
    """Learns from manifests which segment follows which, and warms the next.

    It asks only for segments that a manifest lists, so the origin never sees a guessed URL.
    """

    def __init__(self, background: Background, warm: Callable[[RequestContext], Awaitable[object]]) -> None:
        self._warm_up = warm
        self._jobs: Once[None] = Once(background)
        # By a segment's key, the next one's. Each is used once: after that, the next segment is cached.
        self.following: LRUCache[bytes, bytes] = LRUCache(REMEMBERED_BYTES, lambda key: 300 + 2 * len(key))
        self._learnt: TTLCache[int, bool] = TTLCache(4096, RELEARN_SECONDS)
        self._has_learnt = False

    def notice(self, context: RequestContext, entry: Entry, fill: Fill | None) -> None:
        """On the way of every delivery."""
        route = context.route
        if not (entry.is_manifest or (self._has_learnt and route.key in self.following)):
            return
        if context.warming or context.claim.stage is not Stage.CLIENT or not context.request.is_get:
            return
        if entry.status != 200 or len(self._jobs) >= MAX_AT_ONCE or not route.site.settings.read_ahead:
            return
        if (key := self.following.pop(route.key, None)) is not None:
            self._jobs.start(key, partial(self._warm, context, key))
        elif entry.version not in self._learnt:
            self._learnt[entry.version] = self._has_learnt = True
            self._jobs.start(entry.version, partial(self._learn, route, entry, fill))

    async def _learn(self, route: Route, entry: Entry, fill: Fill | None) -> None:
        if fill is not None:
            await fill.settled()
        if entry.body is not None:
            self.following.update(await asyncio.to_thread(_keys_in, entry.body, entry.variant.coding, route))

    async def _warm(self, context: RequestContext, key: bytes) -> None:
        fields = context.unshaped.leaving_out(_ABOUT_THE_FIRST_REQUEST, NO_DIRECTIVES)
        following = context.for_target(b"GET", split_key(key)[1], fields, warming=True)
        ruling = following.route.ruling
        if not (ruling.bypass or ruling.actions.denies or ruling.actions.redirect):
            following.shape(uses_cache=True)
            await self._warm_up(following)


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
