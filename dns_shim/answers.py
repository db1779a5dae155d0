"""From a query's bytes to a reply's."""

import struct

import dns.exception
import dns.flags
import dns.message
import dns.opcode
import dns.rcode
import dns.rdataclass
from dns.message import Message
from dns.rcode import Rcode
from dns.rdatatype import RdataType

from backbone.members import View
from dns_shim.zone import Zone

MAX_QUERY_BYTES = 4096
MAX_UDP_BYTES = 1232
_PLAIN_UDP_BYTES = 512
_MAX_TCP_BYTES = 65535
_HEADER = struct.Struct("!6H")
_OPCODE_BITS = 0x7800


def answer(wire: bytes, zone: Zone, view: View, tcp: bool = False) -> bytes | None:
    """The reply, or None where the right thing is silence."""
    if len(wire) < _HEADER.size:
        return None
    ident, flags, *_ = _HEADER.unpack_from(wire)
    if flags & dns.flags.QR:
        # Answering a reply could keep two servers talking for ever.
        return None
    if dns.opcode.from_flags(flags) != dns.opcode.QUERY:
        return _bare_reply(ident, flags, Rcode.NOTIMP)
    if (query := _parse(wire)) is None:
        return _bare_reply(ident, flags, Rcode.FORMERR)

    reply = dns.message.make_response(query, our_payload=MAX_UDP_BYTES, pad=0)
    if query.edns >= 0:
        reply.want_dnssec(bool(query.ednsflags & dns.flags.DO))  # RFC 3225 section 3
    reply.set_rcode(_resolve(query, reply, zone, view))
    limit = _MAX_TCP_BYTES if tcp else min(max(query.payload, _PLAIN_UDP_BYTES), MAX_UDP_BYTES)
    return reply.to_wire(max_size=limit, prefer_truncation=True, want_shuffle=False)


def _parse(wire: bytes) -> Message | None:
    if len(wire) > MAX_QUERY_BYTES:
        return None
    try:
        query = dns.message.from_wire(wire)
    except (dns.exception.DNSException, ValueError):
        return None
    return query if len(query.question) == 1 else None


def _bare_reply(ident: int, flags: int, rcode: Rcode) -> bytes:
    return _HEADER.pack(ident, dns.flags.QR | flags & (_OPCODE_BITS | dns.flags.RD) | rcode, 0, 0, 0, 0)


def _resolve(query: Message, reply: Message, zone: Zone, view: View) -> Rcode:
    """Fills in the reply's sections."""
    (question,) = query.question
    name, kind = question.name, question.rdtype
    if query.edns > 0:
        return Rcode.BADVERS
    ours = question.rdclass == dns.rdataclass.IN and name.is_subdomain(zone.apex)
    if not ours or kind in (RdataType.AXFR, RdataType.IXFR):
        return Rcode.REFUSED
    if not view.members and zone.serial_in(name) is not None:
        # No edge has been seen yet. Resolvers would cache "no data"; on a failure they try another server.
        return Rcode.SERVFAIL

    reply.flags |= dns.flags.AA
    records = zone.records(name, view)
    # ANY gets one set of records only (RFC 8482 section 4.1).
    reply.answer = [rrset for rrset in records or () if kind in (rrset.rdtype, RdataType.ANY)][:1]
    if not reply.answer:
        reply.authority = [zone.negative_soa]
    elif kind == RdataType.NS:
        reply.additional = list(zone.glue)
    return Rcode.NXDOMAIN if records is None else Rcode.NOERROR
