"""How edges prove to one another that they know the network's secret, without sending it.

The asker signs a *claim* about one request. The peer signs the claim's signature as its *proof*.
"""

import hmac
import os
from dataclasses import dataclass
from enum import IntEnum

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


FROM_CLIENT = Claim(Stage.CLIENT, 0)


def _signature(secret: bytes, *parts: bytes) -> bytes:
    return hmac.digest(secret, b"\n".join(parts), "sha256")[:16].hex().encode()


def make_claim(secret: bytes, key: bytes, stage: Stage, position: int, now: float) -> tuple[bytes, bytes]:
    """The field's value, and the proof to expect in the response."""
    text = b"v1 %d %d %d %b" % (stage, position, now, os.urandom(8).hex().encode())
    signature = _signature(secret, b"claim", text, key)
    return text + b" " + signature, _signature(secret, b"proof", signature)


def check_claim(secret: bytes, key: bytes, value: bytes, now: float) -> Claim:
    text, _, signature = value.rpartition(b" ")
    if not secret or not hmac.compare_digest(signature, _signature(secret, b"claim", text, key)):
        raise Refusal(403, "the peer's signature is wrong; every edge needs the same secret")
    _, stage, position, sent, _ = text.split(b" ")
    if abs(now - int(sent)) > MAX_CLOCK_DIFFERENCE:
        raise Refusal(403, f"the peer's clock is more than {MAX_CLOCK_DIFFERENCE} s from this edge's")
    return Claim(Stage(int(stage)), int(position), _signature(secret, b"proof", signature))
