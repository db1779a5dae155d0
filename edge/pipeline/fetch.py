"""One trip upstream for a response that may be cached, and what comes of it."""

import asyncio
import random
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum, auto

from edge.caching.freshness import Freshness
from edge.caching.pieces import ABOUT_THE_OBJECT, is_part, is_whole, length_around
from edge.caching.reuse import ERROR_STATUSES
from edge.caching.sharing import (
    Credentials,
    conditions_for_others,
    confirms_for_others,
    credentials_of,
    identity_of,
    terms,
)
from edge.caching.storability import NOT_STORED_FIELDS, NotStored, why_not_stored
from edge.caching.validation import CLIENT_CONDITIONS, conditions_for, confirms, updated
from edge.caching.variants import variant_of
from edge.errand import Errand
from edge.http.codings import coding_of
from edge.http.headers import Headers, Line, serialize
from edge.http.ranges import Span, parse_range
from edge.messages import Fields, Refusal
from edge.pipeline.fill import Fill
from edge.pipeline.tasks import Background
from edge.storage.cache import Cache, may_compress
from edge.storage.entry import Entry
from edge.storage.purges import Verdict
from edge.upstream.claims import Stage
from edge.upstream.errors import UpstreamError
from edge.upstream.forwarder import Forwarder
from edge.upstream.response import OnInterim, Response

_REPLACED_IN_FETCHES = CLIENT_CONDITIONS | {b"accept-encoding", b"expect"}
_ABOUT_ONE_RANGE = frozenset({b"content-range", b"content-digest", b"content-md5"})


class End(Enum):
    # `entry` is new or confirmed, and anyone who selects it may have it.
    SHARED = auto()
    # `entry` was confirmed, in terms that hold for the asking client alone.
    CONFIRMED_PRIVATELY = auto()
    # `response` is for the asking client alone.
    UNSHARED = auto()
    # The answer to the edge's own Range is of no use: the client's request must go as it is.
    ASK_AS_IS = auto()
    # There is no response, but an `error`.
    FAILED = auto()


@dataclass(slots=True)
class Outcome:
    end: End
    status: int | None = None
    entry: Entry | None = None
    fill: Fill | None = None
    response: Response | None = None
    error: UpstreamError | Refusal | None = None
    not_stored: NotStored | None = None
    # The entry's fields, to save parsing them again.
    headers: Headers | None = None
    # Fields that are not stored, for the asking client alone.
    personal: list[Line] = field(default_factory=list)
    cache_status: bytes | None = None
    from_worker: bool = False
    # `entry` is a peer's stale copy, in place of an error.
    stands_in: bool = False
    # Where that is not the entry's own.
    made_for: Credentials | None = None


def fetch_lines(fields: Fields, span: Span | None = None) -> list[Line]:
    """The client's fields without its conditions, since the cache wants the response itself."""
    lines = fields.headers.without(_REPLACED_IN_FETCHES)
    if span is not None:
        return [
            *lines,
            (b"Accept-Encoding", b"identity"),
            (b"Range", b"bytes=%d-%d" % (span[0], span[1] - 1)),
        ]
    return [*lines, (b"Accept-Encoding", b", ".join(fields.codings) or b"identity")]


class Fetch:
    def __init__(
        self,
        cache: Cache,
        forwarder: Forwarder,
        background: Background,
        errand: Errand,
        stale: Entry | None,
        on_end: Callable[["Fetch"], None],
    ) -> None:
        self._cache = cache
        self._forwarder = forwarder
        self._background = background
        self._on_end = on_end
        self.errand = errand
        self._stale = stale
        self.position = cache.marks.position
        # Where it is now waiting.
        self.stage = Stage.CLIENT
        self.joinable = False
        self.credentials = credentials_of(errand.request.fields.headers)
        self._invalidated = False
        self._asker_left = False
        self.outcome: Outcome | None = None
        self._waiters: list[asyncio.Future[Outcome]] = []

    async def wait(self) -> Outcome:
        if self.outcome is not None:
            return self.outcome
        self._waiters.append(asyncio.get_running_loop().create_future())
        return await self._waiters[-1]

    def release(self) -> None:
        """The asking client has no more use for it. The fetch goes on for the others, and for the cache."""
        self._asker_left = True
        if self.outcome is not None and self.outcome.response is not None:
            self.outcome.response.close()

    def invalidate(self) -> None:
        self._invalidated, self.joinable = True, False
        if self.outcome is not None and self.outcome.entry is not None:
            self._cache.drop(self.outcome.entry)

    async def run(self, as_is: bool = False, on_interim: OnInterim | None = None) -> Outcome:
        """`as_is` sends the client's own request to the origin, for a URL that is unlikely to be cached."""
        outcome = Outcome(End.FAILED, error=UpstreamError("proxy_internal_error", "the fetch broke off"))
        try:
            outcome = await (self._ask_as_is(on_interim) if as_is else self._ask(on_interim))
        except (UpstreamError, Refusal) as error:
            outcome.error = error
        finally:
            self.outcome = outcome
            if self._invalidated:
                self.invalidate()
            if self._asker_left:
                self.release()
            if outcome.fill is None:
                self._on_end(self)
            for waiter in self._waiters:
                if not waiter.done():
                    waiter.set_result(outcome)
            self._waiters.clear()
        return outcome

    async def _ask_as_is(self, on_interim: OnInterim | None) -> Outcome:
        request = self.errand.request
        response = await self._forwarder.ask_origin(
            self.errand, request.method, request.fields.headers.lines, on_interim
        )
        # The client's own Range and Accept-Encoding went along. Variants tell only the edge's codings apart.
        fields = request.fields
        foreign_coding = coding_of(response.headers) not in (b"", *fields.codings)
        if (
            request.method == b"HEAD"
            or b"range" in fields.headers
            or response.status == 304
            or foreign_coding
        ):
            return Outcome(End.UNSHARED, response.status, response=response)
        return self._take(response, response.status, response.headers, response.length)

    def _first_slice(self) -> Span | None:
        """For a range, the slice where it starts. A suffix needs the length first, which any slice gives."""
        request, size = self.errand.request, self._cache.slice_size
        specs = parse_range(request.fields.headers.get(b"range")) if request.method == b"GET" else ()
        start = (specs[0][0] or 0) // size * size if specs else 0
        return (start, start + size) if specs and self._cache.may_slice(self.errand.route.key) else None

    def _note_stage(self, stage: Stage) -> None:
        self.stage = stage

    async def _ask(self, on_interim: OnInterim | None) -> Outcome:
        span, stale, fields = self._first_slice(), self._stale, self.errand.request.fields
        is_anothers = stale is not None and stale.is_anothers(identity_of(fields.headers))
        choose, check = (
            (conditions_for_others, confirms_for_others) if is_anothers else (conditions_for, confirms)
        )
        conditions = choose(stale.headers) if stale else []
        while True:
            # A peer would compare the validators of two clients' responses, which only the origin can vouch for.
            for_all, for_origin = ([], conditions) if is_anothers else (conditions, [])
            lines = fetch_lines(fields, span) + for_all
            response = await self._forwarder.get(
                self.errand, lines, self.position, self._note_stage, on_interim, for_origin
            )
            if response.status == 304 and stale and conditions:
                if check(response.headers, stale.headers):
                    return self._refresh(stale, response)
                conditions = []
            elif span:
                if outcome := self._take_span(response, span):
                    return outcome
                span = None
            else:
                return self._take(response, response.status, response.headers, response.length)
            response.close()

    def _made_for(self, response: Response) -> Credentials:
        return self.credentials if response.made_for is None else response.made_for

    def _judge(
        self, status: int, headers: Headers, response: Response, made_for: Credentials
    ) -> tuple[Freshness, NotStored | None]:
        fields = self.errand.request.fields
        freshness, seconds = terms(made_for, status, headers, self.errand.route.policy, response.born)
        return freshness, why_not_stored(
            fields.headers, fields.asked, status, headers, freshness.directives, seconds
        )

    def _shared(self, entry: Entry, response: Response, headers: Headers, compressible: bool) -> Outcome:
        unshared = entry.freshness.directives.unshared_fields
        stored = Headers(headers.without(NOT_STORED_FIELDS | unshared))
        entry.describe(serialize(stored.lines), compressible)
        if response.stands_in:
            entry.suspect(Verdict.SOFT)
        return Outcome(
            End.SHARED,
            response.status,
            entry,
            headers=stored,
            personal=headers.only(unshared | {b"set-cookie"}) if unshared else [],
            cache_status=headers.get(b"cache-status"),
            from_worker=response.source.is_worker,
            stands_in=response.stands_in,
        )

    def _refresh(self, entry: Entry, response: Response) -> Outcome:
        """RFC 9111 §4.3.4. Via is kept: it tells how the body came."""
        fields, route = self.errand.request.fields, self.errand.route
        headers = updated(entry.headers, Headers(response.headers.without({b"via"})))
        made_for = self._made_for(response)
        if response.source is not Stage.ORIGIN or not confirms_for_others(response.headers, entry.headers):
            made_for = max(made_for, entry.made_for)
        freshness, not_stored = self._judge(entry.status, headers, response, made_for)
        # One client's credentials must not cost the others their copy, nor renew it for them.
        if not_stored is not None or (made_for > entry.made_for and not freshness.shared):
            # A cookie or credentials concern this exchange. The other reasons concern the stored response.
            if not_stored not in (None, NotStored.SET_COOKIE, NotStored.AUTHORIZATION):
                self._cache.drop(entry)
            return Outcome(
                End.CONFIRMED_PRIVATELY,
                304,
                entry,
                not_stored=not_stored,
                made_for=made_for,
                headers=Headers(headers.without({b"age"})),
                cache_status=headers.get(b"cache-status"),
                from_worker=response.source.is_worker,
            )
        asked = variant_of(fields, headers, recodable=False)
        variant = entry.variant._replace(fields=asked.fields, language=asked.language)
        identity = identity_of(fields.headers)
        entry.confirm(
            freshness, route.policy, variant, self.position, response.request_time, made_for, identity
        )
        compressible = may_compress(route, entry.status, headers, freshness.directives.no_transform)
        outcome = self._shared(entry, response, headers, compressible)
        if not self._invalidated:
            self._cache.store(entry)
        return outcome

    def _take_span(self, response: Response, span: Span) -> Outcome | None:
        """None if the whole object must be fetched: the answer is unclear, or nothing ties ranges together."""
        status, headers = response.status, Headers(response.headers.without(_ABOUT_ONE_RANGE))
        if status not in (200, 206, 416):
            if status in ABOUT_THE_OBJECT:
                return self._take(response, status, response.headers, response.length)
            return Outcome(End.UNSHARED, status, response=response, not_stored=NotStored.STATUS)
        length = length_around(status, response.headers, response.length, span)
        not_stored = (
            None if status == 416 else self._judge(200, headers, response, self._made_for(response))[1]
        )
        if status == 200 and length is None:
            only_passing = not_stored and response.length is None and not is_part(response.headers)
            if only_passing or is_whole(response.headers, response.length, span):
                return self._take(response, 200, response.headers, response.length)
        if not_stored or status == 416 or (status == 206 and length is None and not coding_of(headers)):
            response.close()
            return Outcome(End.ASK_AS_IS, status, not_stored=not_stored)
        if length is None:
            return None
        is_all = length <= span[1] and not span[0]
        usable = is_all or self._cache.may_slice(self.errand.route.key, headers)
        return self._take(response, 200, headers, length, span) if usable else None

    def _take(
        self, response: Response, status: int, headers: Headers, length: int | None, span: Span | None = None
    ) -> Outcome:
        cache, route = self._cache, self.errand.route
        made_for = self._made_for(response)
        freshness, not_stored = self._judge(status, headers, response, made_for)
        if status in ERROR_STATUSES and self._stale is not None and _may_stand_in(self._stale):
            not_stored = NotStored.STATUS
        elif self._stale is not None and status not in ERROR_STATUSES and not_stored is not NotStored.STATUS:
            cache.drop(self._stale)
        compressible = not not_stored and may_compress(
            route, status, headers, freshness.directives.no_transform
        )
        whole_limit = cache.whole_limit(compressible)
        if span is not None and (span[0] or (length or 0) > span[1]):
            whole_limit = 0
        elif not_stored is None and not cache.memory.has_room(min(whole_limit, length or whole_limit)):
            not_stored = NotStored.NO_MEMORY
        if not_stored is not None and span is None:
            return Outcome(End.UNSHARED, status, response=response, not_stored=not_stored)

        sliced = length is not None and length > whole_limit
        entry = Entry(
            key=route.key,
            status=status,
            reason=response.reason if span is None else b"",
            variant=variant_of(self.errand.request.fields, headers, recodable=compressible and not sliced),
            freshness=freshness,
            policy=route.policy,
            length=length,
            version=random.getrandbits(63),
            slice_size=cache.slice_size,
            position=self.position,
            requested_at=response.request_time,
            made_for=made_for,
            identity=identity_of(self.errand.request.fields.headers),
            own=response.source is not Stage.OWNER and not response.source.is_worker,
        )
        if self._invalidated:
            entry.drop()
        outcome = self._shared(entry, response, headers, compressible)
        if not sliced and response.body.complete and len(body := response.body.peek()) == length:
            entry.complete(len(body), body)
            cache.store(entry)
            return outcome

        start, stop = (span[0], min(span[1], length or 0)) if span else (0, length)
        # Its missing slices can be fetched later, so it is useful before it is complete.
        stored_early = sliced and status == 200 and cache.may_slice(entry.key, headers)
        if stored_early:
            cache.store(entry)

        def end(whole: bool) -> None:
            if not stored_early:
                cache.store(entry) if whole else cache.drop(entry)
            self._on_end(self)

        seekable = span is not None or b"bytes" in headers.tokens(b"accept-ranges")
        outcome.fill = Fill(cache, entry, response, start, stop, whole_limit, seekable)
        self._background.start(outcome.fill.run(end))
        return outcome


def _may_stand_in(stale: Entry) -> bool:
    """An error that could be cached must not replace the response that is allowed to cover for it."""
    return stale.freshness.shared and bool(
        stale.freshness.directives.stale_if_error or stale.freshness.error_grace
    )
