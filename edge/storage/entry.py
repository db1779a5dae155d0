"""The things that the cache holds."""

from functools import lru_cache
from typing import TYPE_CHECKING

from backbone.urls.rules import Policy
from edge.caching.freshness import Freshness
from edge.caching.sharing import Credentials, terms
from edge.caching.variants import Variant
from edge.http.headers import Headers
from edge.storage.purges import Verdict

if TYPE_CHECKING:
    from edge.observing.traffic import Tally
    from edge.pipeline.fill import Fill

# What Python's own objects and the indexes cost, measured by benchmarks/memory.py.
ENTRY_OVERHEAD = 1150
PART_OVERHEAD = 350

# One request needs an entry's fields several times.
_parse_block = lru_cache(maxsize=32)(Headers.parse)


class Item:
    """Counts toward the memory limit while it is resident, and also while a slow client still pins it.

    These three slots are `Memory`'s books, and it alone writes them.
    """

    __slots__ = ("pins", "resident", "weight")

    def __init__(self, weight: int) -> None:
        self.weight = weight
        self.pins = 0
        self.resident = False


class Entry(Item):
    """One stored response. Anyone may read its slots; only its own methods change them.

    It is `describe`d, gets its body or slices, and is `verify`d against purges and `judge`d by the rules before
    each use. A 304 `confirm`s it, a soft purge makes it `suspect`, and `drop` is final.
    """

    __slots__ = (
        "block",
        "body",
        "checked",
        "compressible",
        "doubt",
        "dropped",
        "encoded",
        "fills",
        "freshness",
        "hits",
        "identity",
        "key",
        "length",
        "made_for",
        "own",
        "policy",
        "position",
        "prefetched",
        "prepared",
        "readers",
        "reason",
        "requested_at",
        "slice_size",
        "slices",
        "status",
        "tally",
        "variant",
        "version",
    )

    def __init__(
        self,
        key: bytes,
        status: int,
        reason: bytes,
        variant: Variant,
        freshness: Freshness,
        policy: Policy | None,
        length: int | None,
        version: int,
        slice_size: int,
        position: int,
        requested_at: float,
        made_for: Credentials = Credentials.NONE,
        identity: int | None = None,
        own: bool = True,
    ) -> None:
        super().__init__(0)
        self.key = key
        self.status = status
        self.reason = reason
        # The stored fields, serialised: a fraction of the memory that parsed ones take.
        self.block = b""
        self.variant = variant
        self.freshness = freshness
        # The rules that `freshness` follows. None until an entry from the disk has been checked.
        self.policy = policy
        # None only while a body of unstated length is arriving.
        self.length = length
        # Random, and shared by the slices and compressed copies of this very body.
        self.version = version
        self.slice_size = slice_size
        # The last purge that this response is known to be newer than.
        self.position = position
        self.requested_at = requested_at
        self.made_for = made_for
        # Of the client that it was last fetched or confirmed for. The disk does not keep it.
        self.identity = identity
        # Unless CURRENT, it must be revalidated whatever its freshness.
        self.doubt = Verdict.CURRENT
        # Known to be wrong or incomplete. Those reading it may finish, but nobody else gets it.
        self.dropped = False
        self.compressible = False
        # False for a copy of what another edge of the cluster owns, which is not worth disk space.
        self.own = own

        self.body: bytes | None = None
        self.slices: dict[int, Slice] | None = None
        # By coding. None stands for a copy that came out no smaller.
        self.encoded: dict[bytes, bytes | None] | None = None
        self.fills: tuple[Fill, ...] = ()
        self.readers = 0
        # Its bytes, from when it was prefetched until it is first used.
        self.prefetched = 0

        # The cache's `generation` when this entry was last checked against purges and rules.
        self.checked: object = None
        # By `Fields.style`: the response's head up to the value of Age, and its body.
        self.prepared: dict[int | None, tuple[bytes, bytes]] = {}
        # Answers from `prepared` that are not in the demand table yet, and the totals that they count toward.
        self.hits = 0
        self.tally: Tally

    @property
    def headers(self) -> Headers:
        return _parse_block(self.block)

    @property
    def is_current(self) -> bool:
        return not (self.dropped or self.doubt)

    def is_anothers(self, identity: int) -> bool:
        """Whether it may be the personal response of a client with other credentials."""
        return bool(self.made_for) and not self.freshness.has_lifetime and identity != self.identity

    def describe(self, block: bytes, compressible: bool = False) -> None:
        self.block, self.compressible = block, compressible
        self.prepared.clear()

    def complete(self, length: int, body: bytes | None = None) -> None:
        """All of the body has arrived. Without `body`, it is in slices."""
        self.length, self.body = length, body

    def judge(self, policy: Policy, compressible: bool) -> None:
        """Puts it under other rules."""
        self.freshness = terms(
            self.made_for, self.status, self.headers, policy, self.freshness.born
        ).freshness
        self.policy, self.compressible = policy, compressible
        self.prepared.clear()

    def verify(self, generation: object, verdict: Verdict, position: int) -> None:
        """It has been compared with the purges up to `position`."""
        if verdict is Verdict.CURRENT:
            self.position = position
        self.suspect(verdict)
        self.checked = generation

    def suspect(self, verdict: Verdict) -> None:
        if verdict > self.doubt:
            self.doubt = verdict
            self.prepared.clear()

    def confirm(
        self,
        freshness: Freshness,
        policy: Policy,
        variant: Variant,
        position: int,
        requested_at: float,
        made_for: Credentials,
        identity: int,
    ) -> None:
        """A request sent after the purge at `position` has found it unchanged."""
        self.freshness, self.policy, self.variant = freshness, policy, variant
        self.position, self.requested_at = position, requested_at
        self.made_for, self.identity = made_for, identity
        self.doubt, self.checked = Verdict.CURRENT, None
        self.prepared.clear()

    def drop(self) -> None:
        self.dropped, self.checked = True, None

    def add_copy(self, coding: bytes, copy: bytes | None) -> None:
        self.encoded = {**(self.encoded or {}), coding: copy}

    def add_slice(self, piece: "Slice") -> None:
        if self.slices is None:
            self.slices = {}
        self.slices[piece.index] = piece

    def remove_slice(self, piece: "Slice") -> None:
        if self.slices:
            del self.slices[piece.index]

    def begin_fill(self, fill: "Fill") -> None:
        self.fills += (fill,)

    def end_fill(self, fill: "Fill") -> None:
        self.fills = tuple(other for other in self.fills if other is not fill)

    def begin_reading(self) -> None:
        self.readers += 1

    def end_reading(self) -> None:
        self.readers -= 1

    def mark_prefetched(self) -> int:
        self.prefetched = self.length or 0
        return self.prefetched

    def take_prefetched(self) -> int:
        size, self.prefetched = self.prefetched, 0
        return size

    def prepare(self, style: int | None, head: bytes, body: bytes, tally: "Tally") -> None:
        self.prepared[style], self.tally = (head, body), tally

    def count_hit(self) -> int:
        self.hits += 1
        return self.hits

    def take_hits(self) -> int:
        hits, self.hits = self.hits, 0
        return hits

    def weigh(self) -> int:
        weight = ENTRY_OVERHEAD + len(self.key) + len(self.block) + len(self.body or b"")
        for _, value in self.variant.fields:
            weight += PART_OVERHEAD + len(value or b"")
        for head, _ in self.prepared.values():
            weight += PART_OVERHEAD + len(head)
        for copy in (self.encoded or {}).values():
            weight += PART_OVERHEAD + len(copy or b"")
        return weight


class Slice(Item):
    __slots__ = ("data", "entry", "index")

    def __init__(self, entry: Entry, index: int, data: bytes) -> None:
        super().__init__(PART_OVERHEAD + len(data))
        self.entry = entry
        self.index = index
        self.data = data
