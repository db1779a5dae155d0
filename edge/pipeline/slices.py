"""Gets the slices of large objects that are not in memory."""

import asyncio

from edge.caching.validation import same_representation
from edge.errand import Errand
from edge.pipeline.fetch import fetch_lines, is_span
from edge.pipeline.fill import Fill
from edge.pipeline.tasks import Background, Once
from edge.storage.cache import Cache
from edge.storage.entry import Entry, Slice
from edge.upstream.errors import UpstreamError
from edge.upstream.forwarder import Forwarder


class Changed(UpstreamError):
    """The rest of this version cannot be had. A response that has not begun can start again."""

    def __init__(self) -> None:
        super().__init__("http_response_incomplete", "the object changed while it was being sent")


class Slices:
    def __init__(self, cache: Cache, forwarder: Forwarder, background: Background) -> None:
        self.cache = cache
        self.forwarder = forwarder
        self._background = background
        self._loads: Once[Slice | Fill | None] = Once(background)

    def load(
        self, errand: Errand, entry: Entry, index: int, by_range: bool
    ) -> asyncio.Task[Slice | Fill | None]:
        """Gives the slice if it is stored, or else, if `by_range` allows, the fill that is bringing it."""
        # The stage keeps a peer's request from waiting on a load that is waiting for that peer.
        name = (id(entry), index, errand.claim.stage)
        return self._loads.start(name, lambda: self._load(errand, entry, index, by_range))

    async def _load(self, errand: Errand, entry: Entry, index: int, by_range: bool) -> Slice | Fill | None:
        piece = await self.cache.find_slice(entry, index)
        if piece is not None or not by_range:
            return piece
        span = (index * entry.slice_size, min((index + 1) * entry.slice_size, entry.length or 0))
        lines = fetch_lines(errand.request.fields, span)
        response = await self.forwarder.get(errand, lines, self.cache.marks.position)
        # An origin that knows no ranges sends everything again.
        whole = response.status == 200 and response.length in (None, entry.length)
        fits = whole or (response.status == 206 and is_span(response, span) == entry.length)
        if not fits or not same_representation(entry.headers, response.headers):
            response.close()
            if response.status >= 500:
                raise UpstreamError(
                    "http_response_incomplete", f"the origin answered {response.status} for a range"
                )
            self.cache.drop(entry)
            raise Changed
        start, stop = (0, entry.length) if whole else span
        fill = Fill(self.cache, entry, response, start, stop, whole_limit=0)
        fill.seekable = not whole
        self._background.start(fill.run())
        return fill
