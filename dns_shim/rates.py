"""Which replies count as the same one, for the rate limit.

A resolver may ask for every name that exists. Whatever a flood can make up without end counts as one.
"""

from dns_shim import wire
from dns_shim.answers import Answer
from dns_shim.wire import Query

ERRORS = b"error"
_USUAL_TYPES = frozenset(
    {wire.A, wire.AAAA, wire.HTTPS, wire.SVCB, wire.NS, wire.SOA, wire.CNAME}
    | {wire.MX, wire.TXT, wire.SRV, wire.CAA, wire.DS}
)


def counted_as(query: Query, answer: Answer) -> bytes:
    if answer.wildcard:
        return b"wildcard"
    if answer.rcode == wire.NXDOMAIN or not answer.authoritative:
        # The zone's SOA, or a referral's servers. An error has neither.
        return b"".join(answer.authority) or ERRORS
    kind = query.kind if query.kind in _USUAL_TYPES else 0
    # With the records, since a resolver asks for one name again for each of its clients' subnets.
    return b"".join((b".".join(query.name), kind.to_bytes(2), *answer.answer))
