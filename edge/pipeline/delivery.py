"""Turns an entry, or a response that is only passing through, into one client's response."""

import asyncio
import contextlib
import secrets

from edge import clock
from edge.caching.sharing import Credentials
from edge.caching.validation import NOT_IN_304, is_not_modified, range_applies
from edge.errand import Errand, Trail
from edge.http.headers import Headers, Line, serialize
from edge.http.ranges import Span, content_range, parse_range, resolve
from edge.messages import Sink
from edge.pipeline.compression import Compressor, representation, wanted_coding
from edge.pipeline.fill import Fill
from edge.pipeline.presenter import Presenter
from edge.pipeline.reader import BodyReader
from edge.pipeline.segments import SegmentsAhead
from edge.pipeline.slices import Slices
from edge.storage.entry import Entry
from edge.upstream.response import Response

# A body that is complete within this time is compressed for its first client too; a slower one is streamed.
WAIT_FOR_WHOLE_SECONDS = 0.05


class Delivery:
    def __init__(
        self, presenter: Presenter, slices: Slices, compressor: Compressor, ahead: SegmentsAhead
    ) -> None:
        self._ahead = ahead
        self.presenter = presenter
        self._slices = slices
        self._compressor = compressor

    def start(
        self,
        errand: Errand,
        sink: Sink,
        trail: Trail,
        status: int,
        lines: list[Line],
        length: int | None,
        reason: bytes = b"",
    ) -> None:
        on_serial_host = errand.request.fields.on_serial_host
        if trail.from_worker:
            trail = self.presenter.as_one_edge(trail)
        lines = self.presenter.present(
            lines, errand.route, trail, on_serial_host, errand.claim, status, errand.made_for
        )
        errand.trail = trail
        sink.start(status, lines, length, reason)

    async def relay(self, errand: Errand, sink: Sink, trail: Trail, response: Response) -> None:
        trail.before = response.headers.get(b"cache-status")
        trail.from_worker, errand.made_for = response.source.is_worker, response.made_for
        try:
            self.start(
                errand, sink, trail, response.status, response.headers.lines, response.length, response.reason
            )
            if errand.request.method != b"HEAD":
                await sink.write(response.body.take())
                while data := await response.read():
                    await sink.write(data)
            sink.end()
        finally:
            response.close()

    async def deliver(
        self,
        errand: Errand,
        sink: Sink,
        trail: Trail,
        entry: Entry,
        headers: Headers | None = None,
        fill: Fill | None = None,
        made_for: Credentials | None = None,
    ) -> None:
        headers = headers or entry.headers
        self._ahead.notice(errand, entry, headers, fill)
        errand.entry, errand.made_for = entry, made_for or entry.made_for
        if entry.prefetched and not errand.warming:
            self._slices.cache.memory.prefetches.settle(entry, "used")
        entry.begin_reading()
        try:
            await self._deliver(errand, sink, trail, entry, headers, fill)
        finally:
            entry.end_reading()
        sink.end()

    async def _deliver(
        self, errand: Errand, sink: Sink, trail: Trail, entry: Entry, headers: Headers, fill: Fill | None
    ) -> None:
        request, fields = errand.request, errand.request.fields
        specs = parse_range(fields.headers.get(b"range")) if request.method == b"GET" else ()
        coding = wanted_coding(entry, fields)
        if fill is not None and (coding or (specs and entry.length is None)):
            await _wait_briefly(fill)
            coding = wanted_coding(entry, fields)
        copy = await self._compressor.copy(entry, coding) if coding else None
        lines = representation(entry, headers, coding if copy else None)
        lines.append((b"Age", b"%d" % entry.freshness.age(clock.now())))

        if is_not_modified(fields.headers, entry.status, headers):
            self.start(
                errand, sink, trail, 304, [line for line in lines if line[0].lower() not in NOT_IN_304], None
            )
            return
        body = copy or entry.body
        if request.method == b"HEAD" or (body is not None and not specs):
            self.start(
                errand, sink, trail, entry.status, lines, len(body) if body else entry.length, entry.reason
            )
            with self._slices.cache.memory.pinned(entry):
                await sink.write(body or b"")
            return

        reader = BodyReader(self._slices, errand, entry, headers, fill, sink)
        spans = None
        if (
            specs
            and entry.status == 200
            and entry.length is not None
            and range_applies(fields.headers, headers)
        ):
            spans = resolve(specs, entry.length) if len(specs) == 1 or body or reader.by_range else None
        if spans == []:
            # Without the entry's lifetime, or a cache further down might keep the refusal.
            self.start(errand, sink, trail, 416, [(b"Content-Range", b"bytes */%d" % (entry.length or 0))], 0)
            return
        if entry.body is None and entry.length != 0:
            from_upstream = isinstance(await reader.locate(spans[0][0] if spans else 0), Fill)
            if from_upstream and trail.forward is None:
                trail.forward = "partial"
        if spans is None:
            self.start(errand, sink, trail, entry.status, lines, entry.length, entry.reason)
            await reader.send(0, entry.length)
        else:
            await self._send_spans(errand, sink, trail, Headers(lines), reader, spans, entry.length or 0)

    async def _send_spans(
        self,
        errand: Errand,
        sink: Sink,
        trail: Trail,
        headers: Headers,
        reader: BodyReader,
        spans: list[Span],
        length: int,
    ) -> None:
        about_the_whole = {b"content-range", b"content-md5", b"content-digest"}
        if len(spans) == 1:
            (start, stop), lines = spans[0], headers.without(about_the_whole)
            self.start(
                errand,
                sink,
                trail,
                206,
                [*lines, (b"Content-Range", content_range(spans[0], length))],
                stop - start,
            )
            await reader.send(start, stop)
            return
        # RFC 9110 §14.6
        boundary, media = secrets.token_hex(16).encode(), headers.only({b"content-type"})
        heads = [
            b"\r\n--%b\r\n%b\r\n"
            % (boundary, serialize([*media, (b"Content-Range", content_range(span, length))]))
            for span in spans
        ]
        closing = b"\r\n--%b--\r\n" % boundary
        lines = headers.without({b"content-type", *about_the_whole})
        lines.append((b"Content-Type", b"multipart/byteranges; boundary=" + boundary))
        total = sum(map(len, heads)) + sum(stop - start for start, stop in spans) + len(closing)
        self.start(errand, sink, trail, 206, lines, total)
        for head, span in zip(heads, spans, strict=True):
            await sink.write(head)
            await reader.send(*span)
        await sink.write(closing)


async def _wait_briefly(fill: Fill) -> None:
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(WAIT_FOR_WHOLE_SECONDS):
            while not fill.done and not fill.sliced:
                await fill.wait(0)
