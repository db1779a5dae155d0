"""The things that the cache holds."""

from functools import lru_cache
from typing import TYPE_CHECKING

from backbone.rules import Policy
from edge.caching.freshness import Freshness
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
    """Counts toward the memory limit while it is resident, and also while a slow client still pins it."""

    __slots__ = ("pins", "resident", "weight")

    def __init__(self, weight: int) -> None:
        self.weight = weight
        self.pins = 0
        self.resident = False


class Entry(Item):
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
        "key",
        "length",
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
        # Unless CURRENT, it must be revalidated whatever its freshness.
        self.doubt = Verdict.CURRENT
        # Known to be wrong or incomplete. Those reading it may finish, but nobody else gets it.
        self.dropped = False
        self.compressible = False
        # False for a copy of what another edge of the cluster owns, which is not worth disk space.
        self.own = True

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
