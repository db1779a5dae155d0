import dns.edns
import dns.flags
import dns.message
import dns.opcode
import dns.rrset
import dns.tsig
import pytest
from dns.rcode import Rcode

from tests.dns_shim.test_steering import EUROPE, server

SOA = dns.rrset.from_text("cdn.test.", 0, "IN", "SOA", "ns.cdn.test. me.cdn.test. 1 0 0 0 0")


def query(kind="SOA", opcode=dns.opcode.QUERY, **options):
    message = dns.message.make_query("cDn.test", kind, **options)
    message.set_opcode(opcode)
    return message


def ixfr(**options):
    message = query("IXFR", **options)
    message.authority.append(SOA)
    return message


def with_authority(**options):
    message = query(**options)
    message.authority.append(SOA)
    return message


def signed(**options):
    message = query(**options)
    message.use_tsig(dns.tsig.Key("key", b"only for this test"))
    return message


def reply_to(wire, tcp=False):
    return dns.message.from_wire(server("top").respond(wire, EUROPE, tcp))


@pytest.mark.parametrize("tcp", [False, True])
@pytest.mark.parametrize("edns", [-1, 0, 1])
@pytest.mark.parametrize(
    ("make", "rcode"),
    [
        (ixfr, Rcode.REFUSED),
        (lambda **options: query("AXFR", **options), Rcode.REFUSED),
        (lambda **options: query(opcode=dns.opcode.NOTIFY, **options), Rcode.NOTIMP),
        (lambda **options: query(opcode=dns.opcode.UPDATE, **options), Rcode.NOTIMP),
        (with_authority, Rcode.FORMERR),
        (signed, Rcode.FORMERR),
    ],
)
def test_an_error_has_the_question_and_an_opt_record_if_the_query_had_one(make, rcode, edns, tcp):
    reply = reply_to(make(use_edns=edns).to_wire(), tcp)
    assert (reply.rcode(), reply.edns) == (Rcode.BADVERS if edns > 0 else rcode, min(edns, 0))
    assert str(reply.question[0].name) == "cDn.test."


PLAIN = query(want_dnssec=True).to_wire()
OPT = PLAIN[-11:]


@pytest.mark.parametrize(
    "wire",
    [
        PLAIN[:11] + b"\2" + PLAIN[12:] + OPT,
        PLAIN[:-2] + b"\0\x09\0\x08",
        PLAIN[:-11] + b"\1x" + OPT,
        PLAIN[:4] + b"\0\0" + PLAIN[6:12] + OPT,
        PLAIN + b"x",
        query(want_dnssec=True, options=[dns.edns.GenericOption(8, b"\0\x09\0\0")]).to_wire(),
    ],
    ids=["two", "cut short", "with an owner", "no question", "trailing byte", "bad subnet"],
)
def test_a_fault_in_or_around_the_opt_record_is_formerr_with_one(wire):
    reply = reply_to(wire)
    assert (reply.rcode(), reply.edns, reply.ednsflags, len(reply.options)) == (
        Rcode.FORMERR,
        0,
        dns.flags.DO,
        0,
    )
