"""Header blocks that have been parsed and checked, so that a hit seldom costs a parse."""

import re
from dataclasses import replace

import httptools

from edge.caching.overrides import FORWARDING, OVERRIDING
from edge.http.headers import Headers
from edge.messages import Fields
from edge.routing import ESSENTIAL_FIELDS
from edge.server.head import Framing

MEMO_BYTES = 2 * 2**20
_ITEM_OVERHEAD = 256

_FRAMING_FIELDS = (b"connection", b"content-length", b"transfer-encoding", b"upgrade")


def is_plain(fields: Fields, framing: Framing) -> bool:
    return (
        fields.style is not None and framing.keep_alive and not (framing.has_body or framing.wants_websocket)
    )


class HeadMemo:
    """A browser sends one block for all the images of a page, and the same block as others of its make.

    Blocks that differ only in cookies, referrers or request IDs have the same *essence*: the few lines that
    decide about a hit on a response without Vary.
    """

    def __init__(self, behind_proxy: bool) -> None:
        # The address that a proxy names is the client's, and the edge reports on that.
        names = {*ESSENTIAL_FIELDS, *_FRAMING_FIELDS, OVERRIDING.pattern}
        if behind_proxy:
            names.add(FORWARDING.pattern.replace(b".*", b"[^:]*"))
        self._essential_lines = re.compile(rb"\n((?:%b):[^\r]*+)" % b"|".join(sorted(names))).findall
        self.known: dict[bytes, tuple[Fields, Framing]] = {}
        # Those of requests that `Hits` can answer.
        self.plain: dict[bytes, Fields] = {}
        self._essences: dict[tuple[bytes, ...], Fields] = {}
        # HTTP/2's, by their decoded fields without the path: the method, fields, body length and size.
        self.decoded: dict[object, tuple[bytes, Fields, int | None, int]] = {}
        self._checker = httptools.HttpRequestParser(None)
        self._size = 0

    def _essence(self, block: bytes) -> tuple[bytes, ...]:
        # Each of these fields is read without regard to case, or only by its presence.
        return tuple(self._essential_lines(b"\n" + block.lower()))

    def _count(self, size: int) -> None:
        if self._size + size > MEMO_BYTES:
            self.clear()
        self._size += size

    def remember(self, block: bytes, fields: Fields, framing: Framing) -> None:
        if fields.peer_claim is None:  # Those are unique.
            self._count(2 * len(block) + _ITEM_OVERHEAD * (2 + len(fields.headers.lines) // 2))
            self.known[block] = fields, framing
            if is_plain(fields, framing):
                self.plain[block] = fields

    def remember_essence(self, block: bytes, fields: Fields, framing: Framing) -> None:
        if fields.overrides:  # Their case counts.
            return
        if is_plain(fields, framing) and (essence := self._essence(block)) not in self._essences:
            self._count(sum(map(len, essence)) + len(block) + 4 * _ITEM_OVERHEAD)
            self._essences[essence] = replace(fields, headers=Headers([]), partial=True)

    def by_essence(self, head: bytes, block: bytes) -> Fields | None:
        """For a `head` that is one whole valid request, with the essence of one seen before."""
        fields = self._essences.get(self._essence(block)) if self._essences else None
        if fields is None or head.find(b"\r\n\r\n") != len(head) - 4:
            return None
        try:
            self._checker.feed_data(head)
        except (httptools.HttpParserError, httptools.HttpParserUpgrade):
            self._checker = httptools.HttpRequestParser(None)
            return None
        self._count(len(block) + _ITEM_OVERHEAD)
        self.plain[block] = fields
        return fields

    def remember_decoded(self, key: tuple[object, ...], head: tuple[bytes, Fields, int | None, int]) -> None:
        _, fields, _, size = head
        if fields.peer_claim is None:
            # The key holds an object for every field, and a field can be as small as five bytes.
            self._count(2 * size + _ITEM_OVERHEAD * len(key))
            self.decoded[key] = head

    def clear(self) -> None:
        for table in (self.known, self.plain, self._essences, self.decoded):
            table.clear()
        self._size = 0
