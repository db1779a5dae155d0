"""For a client that fell behind a body with no strong validator, so far that its next slice is gone."""

import zlib

from edge.caching.validation import same_representation
from edge.context import RequestContext
from edge.http.codings import coding_of
from edge.http.headers import serialize
from edge.pipeline.exchange import Exchange
from edge.pipeline.slices import Changed, Slices, lines_for_more
from edge.storage.entry import Entry
from edge.upstream.forwarder import Trip
from edge.upstream.response import Response


class Replay:
    """Fetches the body again. If it begins with what the client has, the rest completes it truthfully.

    The client has the bytes from `start` to `position`, whose CRC-32 is `checksum`, and wants those up to `stop`.
    """

    def __init__(
        self,
        exchange: Exchange,
        entry: Entry,
        start: int,
        position: int,
        stop: int | None,
        checksum: int,
    ) -> None:
        self._exchange = exchange
        self._entry = entry
        self._start, self._position, self._stop = start, position, stop
        self._expected = checksum
        self._offset = self._checksum = 0
        self._trip: Trip | None = None
        self._response: Response | None = None
        self._trusts_validators = True

    def begin(self, slices: Slices, context: RequestContext) -> None:
        self._exchange.work = self
        # Where they differ from one origin node to the next, only the bytes can tell.
        self._trusts_validators = slices.cache.may_slice(self._entry.key)
        fields = serialize(lines_for_more(context.request.fields, self._entry))
        self._trip = Trip(
            slices.forwarder, context, b"GET", fields, self, position=slices.cache.marks.position
        )
        self._trip.begin()

    def on_response(self, response: Response) -> None:
        self._response, entry = response, self._entry
        if self._trusts_validators:
            alike = same_representation(entry.headers, response.headers)
        else:
            alike = coding_of(response.headers) == coding_of(entry.headers)
        fits = self._stop is None or response.length in (None, entry.length)
        if alike and fits and response.status == entry.status:
            response.follow(self.resume)
            self.resume()
        else:
            self._exchange.fail(Changed())

    def on_failure(self, error: Exception) -> None:
        self._exchange.fail(error)

    def resume(self) -> None:
        exchange, stop = self._exchange, self._stop
        if self._response is None or exchange.blocked or exchange.finished:
            return
        body = self._response.body
        data, offset = body.take(), self._offset
        had = data[max(0, self._start - offset) : max(0, self._position - offset)]
        new = data[max(0, self._position - offset) : None if stop is None else max(0, stop - offset)]
        self._checksum, self._offset = zlib.crc32(had, self._checksum), offset + len(data)
        is_same = self._offset >= self._position and self._checksum == self._expected
        has_range = stop is not None and self._offset >= stop and stop != self._entry.length
        wrong_length = stop is not None and body.complete and self._offset != self._entry.length
        too_long = stop is not None and self._offset > stop and not has_range
        if ((new or body.complete) and not is_same) or too_long or (wrong_length and not has_range):
            exchange.fail(Changed())
        elif has_range or body.complete:
            exchange.end(new)
        else:
            if new:
                exchange.write(new)
            if body.error is not None:
                exchange.fail(body.error)

    def cancel(self) -> None:
        if self._response is not None:
            self._response.close()
        elif self._trip is not None:
            self._trip.cancel()
