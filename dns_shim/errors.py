"""The reply to a message that is not a plain query. It has an OPT record if the message had one (RFC 6891 §7)."""

import contextlib

from dns_shim import wire
from dns_shim.wire import CD, COUNTS, HEADER_BYTES, OPCODE, QR, RD, TC, Malformed

_UPDATE = 5 << 11


def error_reply(message: bytes, truncated: bool = False) -> bytes:
    flags, question, kind = int.from_bytes(message[2:4]), b"", 0
    with contextlib.suppress(Malformed):
        asked = wire.read_question(message)
        # In an update that section names a zone, and may be left out of the reply (RFC 2136 §3.8).
        if flags & OPCODE != _UPDATE or (asked.kind, asked.rdclass) == (wire.SOA, wire.IN):
            question, kind = message[HEADER_BYTES : asked.end], asked.kind
    edns, is_whole = wire.survey(message)
    if edns and edns.version:
        rcode = wire.NOERROR  # BADVERS lies wholly in the OPT record.
    elif flags & OPCODE:
        rcode = wire.NOTIMP
    elif is_whole and kind in (wire.IXFR, wire.AXFR):
        rcode = wire.REFUSED  # An IXFR comes with the asker's SOA (RFC 1995 §3).
    else:
        rcode = wire.FORMERR
    flags = QR | flags & (OPCODE | RD | CD) | TC * truncated | rcode
    head = COUNTS.pack(flags, bool(question), 0, 0, bool(edns))
    return message[:2] + head + question + (wire.opt_record(edns, 0) if edns else b"")
