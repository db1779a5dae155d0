"""What the disk's content was last known to be good under, so that a change while the edge was down shows."""

import json
from dataclasses import dataclass, field, replace

from edge import clock
from edge.clock import Stamp
from edge.storage.cutoffs import Cutoffs

VERSION = 1


@dataclass(frozen=True)
class Checkpoint:
    """The Redis and the rules that the disk was last in step with, and the cutoffs that have followed."""

    # The run ID of the Redis whose log was followed.
    redis: str = ""
    # By site: `SiteRules.keying`.
    keying: dict[str, str] = field(default_factory=dict)
    cutoffs: Cutoffs = field(default_factory=Cutoffs)

    def with_keying(self, keying: dict[str, str], now: float) -> "Checkpoint":
        changed = {site: now for site, rules in keying.items() if self.keying.get(site, rules) != rules}
        cutoffs = replace(self.cutoffs, queries=self.cutoffs.queries | changed)
        return replace(self, keying=self.keying | keying, cutoffs=cutoffs)

    def suspecting_everything(self, now: float) -> "Checkpoint":
        return replace(self, cutoffs=replace(self.cutoffs, everything=now))

    def merged(self, other: "Checkpoint") -> "Checkpoint":
        """With the cutoffs that another worker has written."""
        ours, theirs = self.cutoffs, other.cutoffs
        queries = theirs.queries | {
            site: max(at, theirs.queries.get(site, at)) for site, at in ours.queries.items()
        }
        cutoffs = Cutoffs(max(ours.everything, theirs.everything), queries)
        return replace(self, redis=self.redis or other.redis, cutoffs=cutoffs)

    def encode(self) -> bytes:
        everything = self.cutoffs.everything
        document = {
            "version": VERSION,
            "redis": self.redis,
            "keying": self.keying,
            "everything": clock.stamp_of(everything) if everything > 0 else None,
            "queries": {site: clock.stamp_of(at) for site, at in self.cutoffs.queries.items()},
        }
        return json.dumps(document).encode() + b"\n"

    @classmethod
    def decode(cls, data: bytes) -> "Checkpoint":
        """One that cannot be read leaves everything suspect."""
        try:
            document = json.loads(data)
            if document["version"] == VERSION:
                cutoffs = Cutoffs(queries={site: _moment(at) for site, at in document["queries"].items()})
                if document["everything"]:
                    cutoffs.everything = _moment(document["everything"])
                return cls(str(document["redis"]), dict(document["keying"]), cutoffs)
        except (ValueError, KeyError, TypeError, AttributeError):
            pass
        return cls().suspecting_everything(clock.now())


def _moment(stamp: tuple[float, str, float]) -> float:
    return clock.moment_of(Stamp(*stamp)) or clock.now()
