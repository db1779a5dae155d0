"""How edges prove to one another that they know the network's secret, without sending it.

The asker signs a *claim* about one request. The peer signs the claim's signature as its *proof*.

A claim's nonce may go on with `;` and the writes that the asker has heard of. A peer that understands this
adds a word to its proof: what the response was made for, or `-`. One that does not is still a good peer for
URLs that nobody has written to.
"""

import hmac
import os
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

from edge.caching.sharing import Credentials
from edge.messages import Refusal

MAX_CLOCK_DIFFERENCE = 300


class Stage(IntEnum):
    """How far a request has come. It only moves on, so edges that disagree about the ring cannot loop."""

    CLIENT = 0
    OWNER = 1
    # The worker that owns the key, within the edge that got the request.
    WORKER = 2
    SHIELD = 3
    SHIELD_WORKER = 4
    ORIGIN = 5

    @property
    def is_worker(self) -> bool:
        return self in (Stage.WORKER, Stage.SHIELD_WORKER)


@dataclass(frozen=True, slots=True)
class Claim:
    stage: Stage
    # The last purge that the asker has applied.
    position: int
    proof: bytes = b""
    # The IDs of recent writes to the URL. None from an asker that cannot read a longer proof.
    writes: tuple[bytes, ...] | None = None

    def answer(self, made_for: Credentials | None) -> bytes:
        if self.writes is None:
            return self.proof
        return self.proof + (b" -" if made_for is None else b" %d" % made_for)


class Proof(NamedTuple):
    heard_writes: bool
    made_for: Credentials | None


FROM_CLIENT = Claim(Stage.CLIENT, 0)


def _signature(secret: bytes, *parts: bytes) -> bytes:
    return hmac.digest(secret, b"\n".join(parts), "sha256")[:16].hex().encode()


def make_claim(
    secret: bytes, key: bytes, stage: Stage, position: int, now: float, writes: Sequence[bytes] | None = None
) -> tuple[bytes, bytes]:
    """The field's value, and the proof to expect in the response."""
    text = b"v1 %d %d %d %b" % (stage, position, now, os.urandom(8).hex().encode())
    if writes is not None:
        text += b";" + b",".join(writes)
    signature = _signature(secret, b"claim", text, key)
    return text + b" " + signature, _signature(secret, b"proof", signature)


def check_claim(secret: bytes, key: bytes, value: bytes, now: float) -> Claim:
    text, _, signature = value.rpartition(b" ")
    if not secret or not hmac.compare_digest(signature, _signature(secret, b"claim", text, key)):
        raise Refusal(403, "the peer's signature is wrong; every edge needs the same secret")
    _, stage, position, sent, nonce = text.split(b" ")
    if abs(now - int(sent)) > MAX_CLOCK_DIFFERENCE:
        raise Refusal(403, f"the peer's clock is more than {MAX_CLOCK_DIFFERENCE} s from this edge's")
    _, has_writes, listed = nonce.partition(b";")
    writes = tuple(filter(None, listed.split(b","))) if has_writes else None
    return Claim(Stage(int(stage)), int(position), _signature(secret, b"proof", signature), writes)


def check_proof(value: bytes, expected: bytes) -> Proof | None:
    given, _, word = value.partition(b" ")
    if not hmac.compare_digest(given, expected):
        return None
    return Proof(bool(word), Credentials(int(word)) if word in (b"0", b"1", b"2") else None)
