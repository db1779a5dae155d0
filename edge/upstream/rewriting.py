"""Runs the rewriter on an origin's responses, before they are cached, for sites with `rewrite_at_edge`."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable
from enum import Enum, auto

import rewriter
from backbone.config import Config
from edge.caching.sharing import credentials_of, terms
from edge.caching.storability import why_not_stored
from edge.context import RequestContext
from edge.http.fields import AUTHORIZATION, CONTENT_RANGE, LENGTH
from edge.http.headers import Headers, Line
from edge.upstream.response import Response
from edge.upstream.streaming import streamed
from rewriter import MAX_DOCUMENT_BYTES, partial
from rewriter.codings import coding_of
from rewriter.log import explain
from rewriter.memory import COPIES, PIECE_BYTES, Budget, Hold, work_bytes_coded

Ask = Callable[[bytes, list[Line]], Awaitable[Response]]

# Pages that wait for their turn take only their own size.
_AT_ONCE = 2
# Smaller pieces are joined, or their overhead would outweigh what is counted.
_SMALLEST_HELD = 4096


class _Collected(Enum):
    WHOLE = auto()
    STILL_COMING = auto()
    TOO_LONG = auto()
    NO_ROOM = auto()


class Rewriting:
    """One site's rewriter, between the cache and the origin. What it holds counts toward `memory`."""

    def __init__(self, config: Config, site: str, memory: Budget) -> None:
        self.rewriter = rewriter.Rewriter.for_site(config, site)
        self.site_url = config.site_url(site)
        self.turn = asyncio.Semaphore(_AT_ONCE)
        self._loop_line = (b"CDN-Loop", config.domain.encode())
        self._memory = memory

    async def ask(self, context: RequestContext, method: bytes, fields: bytes, send: Ask) -> Response:
        # As the rewriter would see the request at the origin.
        asked = [(name.lower(), value) for name, value in (*Headers.parse(fields).lines, self._loop_line)]
        lines = rewriter.upstream_request_headers(self.rewriter, asked[:-1])
        response = _made_whole(await send(method, lines), asked)
        if _is_part(response, asked) and method == b"GET" and _needs_the_whole(context, response, asked):
            response.close()
            response = await send(method, Headers(lines).without(partial.RANGE_FIELDS))
        headers = _described(response)
        if _is_part(response, asked):
            return _with(response, partial.for_one_use(headers))
        if not rewriter.is_rewritable(response.status, headers, asked):
            return _with(response, rewriter.passed_headers(self.rewriter, response.status, headers, asked))
        if method == b"HEAD":
            response.length = None
            return _with(response, partial.head_headers(self.rewriter, headers))
        hold = Hold(self._memory)
        try:
            return await _Document(self, context, asked, response, hold).answer(method)
        except BaseException:
            response.close()
            hold.resize(0)
            raise


class _Document:
    """One response that may be rewritten."""

    def __init__(
        self, site: Rewriting, context: RequestContext, asked: list[Line], response: Response, hold: Hold
    ) -> None:
        self._site, self._context, self._asked = site, context, asked
        self._response, self._hold = response, hold
        self._headers = _described(response)
        self._url = site.site_url + context.route.target.decode("latin-1")
        self._held: list[bytes] = []

    async def answer(self, method: bytes) -> Response:
        collected = await self._collect()
        if collected is _Collected.WHOLE and await self._rewrite(method):
            return self._passed_on()
        if collected is _Collected.STILL_COMING and (response := self._rewritten_as_it_comes()):
            return response
        if collected is not _Collected.TOO_LONG:
            explain(self._url, "not rewritten: there is no room for it in `cache.memory`")
            _with(self._response, partial.for_one_use(self._headers))
        return self._passed_on()

    async def _collect(self) -> _Collected:
        length, size = self._response.length or 0, 0
        seconds = rewriter.seconds_to_hold(self._headers)
        if not self._hold.could_be(COPIES * length):
            return _Collected.NO_ROOM
        self._hold.resize(length)
        try:
            async with asyncio.timeout(None) as holding:
                while data := await self._response.read():
                    if seconds is not None and not size:
                        holding.reschedule(asyncio.get_running_loop().time() + seconds)
                    is_crumb = self._held and len(self._held[-1]) < _SMALLEST_HELD
                    self._held.append(self._held.pop() + data if is_crumb else data)
                    size += len(data)
                    self._hold.resize(max(size, length))
                    if size > MAX_DOCUMENT_BYTES:
                        return _Collected.TOO_LONG
                    if not length and not self._hold.could_be(COPIES * size):
                        return _Collected.NO_ROOM
        except TimeoutError:
            return _Collected.STILL_COMING
        return _Collected.WHOLE

    async def _rewrite(self, method: bytes) -> bool:
        """False if there is no room for the work."""
        response, body = self._response, b"".join(self._held)
        self._held = [body]
        async with self._site.turn:
            work = await asyncio.to_thread(
                work_bytes_coded, body, coding_of(self._headers), MAX_DOCUMENT_BYTES
            )
            if not self._hold.try_resize(work):
                return False
            original = rewriter.Response(response.status, self._headers, body)
            done = await asyncio.to_thread(
                rewriter.rewrite_response,
                self._site.rewriter,
                self._url,
                original,
                self._asked,
                method=method.decode(),
            )
        self._held = [done.body]
        response.reason = response.reason if done.status == response.status else b""
        response.status, response.length = done.status, len(done.body)
        _with(response, done.headers)
        return True

    def _passed_on(self) -> Response:
        """What is held, and then whatever is still to come."""
        if (size := sum(map(len, self._held))) > PIECE_BYTES:
            self._hold.resize(size)
            return streamed(self._response, self._held_and_the_rest(), self._hold)
        self._response.body.put_back(b"".join(self._held))
        self._hold.resize(0)
        return self._response

    async def _held_and_the_rest(self) -> AsyncIterator[bytes]:
        while self._held:
            for start in range(0, len(self._held[0]), PIECE_BYTES):
                yield self._held[0][start : start + PIECE_BYTES]
            self._hold.resize(self._hold.size - len(self._held.pop(0)))
        while data := await self._response.read():
            yield data

    def _rewritten_as_it_comes(self) -> Response | None:
        """A page that will be stored cannot stop halfway for lack of room, so it takes what it may need now."""
        page = rewriter.StreamedPage(self._site.rewriter, self._url, self._headers, self._asked)
        is_plain = coding_of(self._headers) == "identity"
        longest = (is_plain and self._response.length) or MAX_DOCUMENT_BYTES
        promised = longest if _may_be_stored(self._context, self._response) else 0
        first = b"".join(self._held)
        if not self._hold.could_be(max(promised, page.work_bytes(first))):
            return None
        self._hold.resize(max(promised, len(first)))
        self._held = [first]
        self._response.length = None
        return streamed(_with(self._response, page.headers), self._parts(page, promised), self._hold)

    async def _parts(self, page: rewriter.StreamedPage, promised: int) -> AsyncIterator[bytes]:
        data = self._held.pop()
        while True:
            pieces = page.feed(data, last=not data)
            while True:
                async with self._site.turn:
                    work = page.work_bytes(data)
                    if promised or self._hold.could_be(work):
                        self._hold.resize(max(promised, work))
                    else:
                        page.stop_rewriting()
                    piece = await asyncio.to_thread(next, pieces, None)
                self._hold.resize(max(promised, page.held_bytes + len(data) + len(piece or b"")))
                if piece is None:
                    break
                for start in range(0, len(piece), PIECE_BYTES):
                    yield piece[start : start + PIECE_BYTES]
            if not data:
                return
            data = await self._response.read()


def _described(response: Response) -> list[Line]:
    """The edge keeps a response's length apart from its fields, and the rewriter does not."""
    lines = [(name.lower(), value) for name, value in response.headers.lines]
    return lines if response.length is None else [*lines, (b"content-length", b"%d" % response.length)]


def _with(response: Response, lines: list[Line]) -> Response:
    response.headers = Headers(lines).except_for(LENGTH)
    return response


def _is_part(response: Response, asked: list[Line]) -> bool:
    return partial.is_document_part(response.status, _described(response), asked)


def _made_whole(response: Response, asked: list[Line]) -> Response:
    """A range that holds all of a document is as good as a 200."""
    if _is_part(response, asked) and (headers := partial.as_whole(response.headers.lines)) is not None:
        response.status, response.reason = 200, b""
        return _with(response, headers)
    return response


def _needs_the_whole(context: RequestContext, part: Response, asked: list[Line]) -> bool:
    """Any other answer is used as it is, since a link may work only once, and credentials may sign the range."""
    request = context.request
    if request.body is not None:
        return False
    is_shared = not request.fields.groups & AUTHORIZATION and _may_be_stored(context, part)
    return is_shared or partial.resumes_by_date(asked)


def _may_be_stored(context: RequestContext, response: Response) -> bool:
    fields, headers = context.request.fields, response.headers.except_for(CONTENT_RANGE)
    status = 200 if response.status == 206 else response.status
    made_for = credentials_of(fields.headers, fields.keys_cookies)
    freshness, seconds = terms(made_for, status, headers, context.route.policy, response.born)
    return (
        why_not_stored(fields.headers, fields.asked, status, headers, freshness.directives, seconds) is None
    )
