"""What a client may get: never another's body, never a purged version, and a body that is whole or visibly cut."""

import gzip
import re
from collections import Counter
from dataclasses import dataclass

from tests.model.site import ANONYMOUS, THINGS, USERS, body_of, kind_seen, user_seen


class Violation(AssertionError):
    pass


class AnothersBody(Violation):
    pass


class OldVersion(Violation):
    pass


class DamagedBody(Violation):
    pass


@dataclass(frozen=True)
class Due:
    """The oldest versions allowed when a request began."""

    always: int
    # After a soft purge, an older one may only stand in for a failing origin.
    unless_standing_in: int


class Oracle:
    def __init__(self):
        self._hard, self._soft, self._written = Counter(), Counter(), Counter()

    def purged(self, url, version, soft):
        floors = self._soft if soft else self._hard
        floors[url] = max(floors[url], version)

    def written(self, edge, url, version):
        self._written[edge, url] = max(self._written[edge, url], version)

    def writes_have_spread(self, edges):
        for (_, url), version in list(self._written.items()):
            for edge in edges:
                self.written(edge, url, version)

    def due(self, edge, url):
        return Due(max(self._hard[url], self._written[edge, url]), self._soft[url])


def check(path, sent, reply, due, newest, origin_failed):
    """Raises a Violation unless `reply` is right for a GET with the headers `sent`."""
    if reply.status not in (200, 206):
        return
    thing, field = THINGS[path], {name.lower(): value for name, value in sent.items()}.get
    body, first, stop = reply.body, 0, None
    if reply["content-encoding"] == "gzip":
        body = b"" if reply.cut else gzip.decompress(body)
    # The origin's own sloppiness may reach a client that asked for a range.
    if "Range" in sent and (span := re.fullmatch(r"bytes (\d+)-(\d+)/\d+", reply["content-range"] or "")):
        first, stop = int(span[1]), int(span[2]) + 1
    if reply["content-type"] != thing.media_type:
        raise DamagedBody(f"its type is {reply['content-type']}")

    def versions_for(user):
        wholes = (
            (n, body_of(path, n, user, kind_seen(thing, field))[first:stop]) for n in range(newest, 0, -1)
        )
        return (n for n, whole in wholes if (whole.startswith(body) if reply.cut else whole == body))

    own = {user_seen(thing, field)} | (set() if thing.members_only else {ANONYMOUS})
    version = max(next(versions_for(user), 0) for user in own)
    if not version:
        if owner := next((user for user in USERS if next(versions_for(user), 0)), None):
            raise AnothersBody(f"it was made for {owner}")
        raise DamagedBody(f"{len(body)} bytes, cut: {reply.cut}, {body[:80]!r} ... {body[-80:]!r}")
    stands_in = origin_failed and "detail=stale-if-error" in reply["cache-status"]
    if version < (oldest := max(due.always, 0 if stands_in else due.unless_standing_in)):
        raise OldVersion(f"version {version}, where {oldest} was due")
