import dns.flags
import dns.message
import pytest

from dns_shim import responder
from tests.dns_shim.test_steering import EUROPE, server

LIMIT, QUERIES = 200, 300


def wire(name, kind="A", **options):
    return dns.message.make_query(name, kind, **options).to_wire()


def whole_replies(make, name="fra1"):
    respond = server(name).respond
    replies = [respond(make(n), EUROPE) for n in range(QUERIES)]
    return sum(reply is not None and not reply[2] & dns.flags.TC >> 8 for reply in replies)


@pytest.mark.parametrize(
    "make",
    [
        lambda n: wire(f"a{n}.g.cdn.test"),
        lambda n: wire(f"a{n}.g.cdn.test", "HTTPS"),
        lambda n: wire(f"a{n}-nyc.g.cdn.test"),
        lambda n: wire("a1.g.cdn.test", ("HTTPS", "TXT")[n % 2]),
    ],
    ids=["serials", "no data", "pinned", "types"],
)
def test_different_names_and_types_are_counted_apart(make):
    assert whole_replies(make) == QUERIES


@pytest.mark.parametrize(
    "make",
    [
        lambda n: wire(("a1.g.cdn.test", "A1.G.cdn.test")[n % 2]),
        lambda n: wire(f"x{n}.g.cdn.test"),
        lambda n: wire(f"a{n}-x{n}.g.cdn.test"),
        lambda n: wire(f"a{n}-x{n}.g.cdn.test", "TXT"),
        lambda n: wire("a1.g.cdn.test", 1000 + n),
        lambda n: wire(f"x{n}.test"),
        lambda n: wire(f"a{n}.g.cdn.test", use_edns=1),
        lambda n: wire(f"a{n}.g.cdn.test") + b"x",
    ],
    ids=["case", "missing", "pins", "pins without data", "types", "refused", "version", "malformed"],
)
def test_what_can_be_made_up_counts_as_one(make):
    assert whole_replies(make) == LIMIT


def test_referrals_count_as_one():
    assert whole_replies(lambda n: wire(f"a{n}.g.cdn.test"), "top") == 10


@pytest.mark.parametrize("tail", [b"", b"x"])
def test_a_reply_that_sends_to_tcp_keeps_its_opt_record(tail):
    respond, query = server("top").respond, wire("cdn.test", "SOA", use_edns=0) + tail
    reply = dns.message.from_wire([respond(query, EUROPE) for _ in range(11)][-1])
    assert (bool(reply.flags & dns.flags.TC), reply.edns) == (True, 0)


def test_the_table_is_bounded(monkeypatch):
    monkeypatch.setattr(responder, "MAX_COUNTED", 10)
    low, query = server(), wire("a1.g.cdn.test")
    for n in range(50):
        low.respond(query, f"10.9.{n}.1")
    assert len(low._sent) <= 10
