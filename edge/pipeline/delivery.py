"""Turns an entry into one client's response: conditions, range, coding and added fields."""

import asyncio
import secrets
from functools import partial
from typing import Final

from edge.background import Background
from edge.caching.validation import ABOUT_THE_BODY, is_not_modified, range_applies
from edge.context import FROM_CLIENT, RequestContext
from edge.http.bytework import compose
from edge.http.codings import CODINGS
from edge.http.fields import CONTENT_DIGEST, CONTENT_RANGE, IF_MODIFIED, IF_RANGE, RANGE
from edge.http.headers import Headers, serialize
from edge.http.messages import Fields
from edge.http.ranges import Span, content_range, parse_range, resolve
from edge.pipeline.compression import Compressor, representation, wanted_coding
from edge.pipeline.exchange import Exchange
from edge.pipeline.fill import Fill
from edge.pipeline.presenter import Presenter
from edge.pipeline.reader import BodyReader, Part
from edge.pipeline.segments import SegmentsAhead
from edge.pipeline.slices import Slices
from edge.pipeline.streamed_gzip import is_worth_compressing
from edge.storage.entry import Entry

# A body that is complete within this time is compressed for its first client too; a slower one is streamed.
WAIT_FOR_WHOLE_SECONDS = 0.05

# What a response says of the body: all of it, none, or a range.
_WHOLE: Final = 0
_NOT_MODIFIED: Final = 1
_PARTIAL: Final = 2
# Under one policy: each of those, for two kinds of hostname and in three codings.
_FORMS: Final = 18
_MAX_PREPARED: Final = 32
_ABOUT_THE_WHOLE: Final = CONTENT_RANGE | CONTENT_DIGEST


def goes_as_it_is(entry: Entry, fields: Fields) -> bool:
    """Whether a request for the whole body is answered without a look at its bytes."""
    return wanted_coding(entry, fields) is None and not entry.is_manifest


class Delivery:
    """Answers an exchange from an entry. `headers` replace the entry's own for this client, if they are given."""

    def __init__(
        self,
        presenter: Presenter,
        slices: Slices,
        compressor: Compressor,
        ahead: SegmentsAhead,
        background: Background,
    ) -> None:
        self.presenter = presenter
        self._slices = slices
        self._memory = slices.cache.memory
        self._compressor = compressor
        self._ahead = ahead
        self._background = background

    def deliver(
        self,
        exchange: Exchange,
        context: RequestContext,
        entry: Entry,
        headers: Headers | None,
        fill: Fill | None,
    ) -> None:
        if entry.status >= 300 and exchange.substitutes(context, entry.status, headers or entry.headers):
            return
        fields, exchange.entry = context.request.fields, entry
        self._ahead.notice(context, entry, fill)
        if entry.prefetched and not context.warming:
            self._memory.prefetches.settle(entry, "used")
        coding = wanted_coding(entry, fields)
        arriving = fill is not None and not (fill.done or fill.sliced)
        lacks_copy = (
            coding is not None and (arriving or entry.body is not None) and not entry.knows_copy(coding)
        )
        if lacks_copy or (arriving and entry.length is None and fields.groups & RANGE):
            ready = self._background.start(self._make_ready(context, entry, fill))
            exchange.after(ready, partial(self._respond, exchange, context, entry, headers, fill))
        else:
            self._respond(exchange, context, entry, headers, fill, coding)

    async def _make_ready(self, context: RequestContext, entry: Entry, fill: Fill | None) -> bytes | None:
        """Waits for the body and its compressed copy, within reason. Gives the coding that is wanted by then."""
        with self._memory.pinned(entry):
            if fill is not None and not fill.done:
                settling = self._background.start(fill.settled())
                await asyncio.wait([settling], timeout=WAIT_FOR_WHOLE_SECONDS)
                settling.cancel()
            if (coding := wanted_coding(entry, context.request.fields)) is not None:
                await self._compressor.copy(entry, coding)
        return coding

    def _respond(
        self,
        exchange: Exchange,
        context: RequestContext,
        entry: Entry,
        headers: Headers | None,
        fill: Fill | None,
        coding: bytes | None,
    ) -> None:
        request, fields = context.request, context.request.fields
        copy = None if coding is None or entry.encoded is None else entry.encoded.get(coding)
        if copy is None:
            coding = None
        body = entry.body if copy is None else copy
        if fields.groups & IF_MODIFIED and is_not_modified(
            fields.headers, entry.status, headers or entry.headers
        ):
            exchange.start(
                304, b"", self._fields(exchange, context, entry, headers, coding, _NOT_MODIFIED), None
            )
            exchange.end(b"")
            return
        spans = self._spans(context, entry, headers) if request.is_get and fields.groups & RANGE else None
        if spans is not None:
            self._send_spans(exchange, context, entry, headers, fill, spans)
        elif entry.file is not None:
            self._start_whole(exchange, context, entry, headers)
            exchange.end_with_file(entry.file)
        elif body is not None or request.is_head:
            lines = self._fields(exchange, context, entry, headers, coding, _WHOLE)
            exchange.start(entry.status, entry.reason, lines, entry.length if body is None else len(body))
            exchange.end(body or b"", entry)
        else:
            # Its copy will be made once it is whole, which is too late for this client.
            is_arriving = fill is not None and not fill.sliced and entry.compressible
            packs = is_arriving and is_worth_compressing(context, entry.status, entry.headers, entry.length)
            start = partial(
                self._start_in_gzip if packs else self._start_whole, exchange, context, entry, headers
            )
            BodyReader(self._slices, exchange, context, entry, fill).begin([Part(0, entry.length)], start)

    def _start_in_gzip(
        self, exchange: Exchange, context: RequestContext, entry: Entry, headers: Headers | None
    ) -> None:
        fields = self._fields(exchange, context, entry, headers, b"gzip", _WHOLE)
        exchange.start_in_gzip(entry.status, entry.reason, fields)

    def _start_whole(
        self, exchange: Exchange, context: RequestContext, entry: Entry, headers: Headers | None
    ) -> None:
        exchange.start(
            entry.status,
            entry.reason,
            self._fields(exchange, context, entry, headers, None, _WHOLE),
            entry.length,
        )

    def _spans(self, context: RequestContext, entry: Entry, headers: Headers | None) -> list[Span] | None:
        """None if the whole body is to be sent."""
        fields = context.request.fields
        specs = parse_range(fields.headers.get(b"range"))
        if not specs or entry.status != 200 or entry.length is None:
            return None
        if fields.groups & IF_RANGE and not range_applies(fields.headers, headers or entry.headers):
            return None
        if len(specs) > 1 and entry.body is None and not self._slices.cache.may_slice_entry(entry):
            return None
        return resolve(specs, entry.length)

    def _send_spans(
        self,
        exchange: Exchange,
        context: RequestContext,
        entry: Entry,
        headers: Headers | None,
        fill: Fill | None,
        spans: list[Span],
    ) -> None:
        length = entry.length or 0
        if not spans:
            # Without the entry's lifetime, or a cache further down might keep the refusal.
            lines = Headers([(b"Content-Range", b"bytes */%d" % length)])
            exchange.reply(416, self.presenter.present(lines, context, 416), b"")
            return
        parts, boundary = [Part(start, stop) for start, stop in spans], b""
        if len(spans) > 1:  # RFC 9110 §14.6
            boundary, media = (
                secrets.token_hex(16).encode(),
                (headers or entry.headers).only({b"content-type"}),
            )
            for part, span in zip(parts, spans, strict=True):
                part_fields = serialize([*media, (b"Content-Range", content_range(span, length))])
                part.before = b"\r\n--%b\r\n%b\r\n" % (boundary, part_fields)
            parts.append(Part(0, 0, b"\r\n--%b--\r\n" % boundary))
        size = sum([len(part.before) + (part.stop or 0) - part.start for part in parts])
        reader = BodyReader(self._slices, exchange, context, entry, fill)
        reader.begin(
            parts, partial(self._start_partial, exchange, context, entry, headers, spans[0], boundary, size)
        )

    def _start_partial(
        self,
        exchange: Exchange,
        context: RequestContext,
        entry: Entry,
        headers: Headers | None,
        span: Span,
        boundary: bytes,
        size: int,
    ) -> None:
        fields = self._fields(exchange, context, entry, headers, None, _PARTIAL)
        if boundary:
            fields = serialize(Headers.parse(fields).without({b"content-type"}))
            fields += b"Content-Type: multipart/byteranges; boundary=%b\r\n" % boundary
        else:
            fields += b"Content-Range: %b\r\n" % content_range(span, entry.length or 0)
        exchange.start(206, b"", fields, size)

    def _fields(
        self,
        exchange: Exchange,
        context: RequestContext,
        entry: Entry,
        headers: Headers | None,
        coding: bytes | None,
        extent: int,
    ) -> bytes:
        """For clients' fresh hits they depend on nothing but their form, so those are kept with the entry."""
        is_usual = headers is None and context.claim is FROM_CLIENT and context.cache_status.is_fresh_hit
        form = context.route.ruling.number * _FORMS + extent * 2 + int(context.request.fields.on_serial_host)
        if coding is not None:
            form += 6 if coding == CODINGS[0] else 12
        fields = entry.prepared.get(form) if is_usual else None
        if fields is None:
            shown = representation(entry, headers or entry.headers, coding)
            if extent != _WHOLE:
                shown = shown.except_for(ABOUT_THE_BODY if extent == _NOT_MODIFIED else _ABOUT_THE_WHOLE)
            fields = self.presenter.present(shown, context, 304 if extent == _NOT_MODIFIED else entry.status)
            if is_usual and len(entry.prepared) < _MAX_PREPARED:
                entry.prepare(form, fields)
                self._memory.reweigh(entry)
        return compose(fields, b"Age: ", entry.freshness.age(exchange.now), b"\r\n")
