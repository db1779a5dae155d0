import dns.flags
import dns.message
import dns.opcode
import pytest
from dns.rcode import Rcode
from hypothesis import given, settings
from hypothesis import strategies as st

from backbone.config import parse_config
from backbone.mapping.maps import ClusterMap
from backbone.mapping.steering import MIN_ADDRESSES, Steering
from backbone.membership.heartbeats import configured_members
from backbone.membership.members import View
from backbone.naming.names import EDGE_TTL
from dns_shim.responder import Responder


def network(edges, servers=("ns1", "b.ns")):
    config = parse_config(
        {
            "domain": "cdn.test",
            "sites": {"a.test": {"origin": "."}},
            "edges": {name: {"address": address, "cluster": name[:4]} for name, address in edges.items()},
            "dns": {name: {"address": f"192.0.2.{100 + n}"} for n, name in enumerate(servers)},
        }
    )
    view = View(configured_members(config))
    return Responder(config, servers[0], Steering(config, view, ClusterMap())), view


def answer(wire, responder, view, tcp=False):
    return responder.respond(wire, "127.0.0.1", tcp)


NETWORK = network({f"east-{n}": f"192.0.2.{n}" for n in range(1, 5)} | {"west-1": "198.51.100.1"})


def ask(name, kind="A", on=NETWORK, tcp=False, **options):
    query = dns.message.make_query(name, kind, **options)
    reply = dns.message.from_wire(answer(query.to_wire(), *on, tcp=tcp))
    assert query.is_response(reply)
    return reply


def values(section):
    return [record.to_text() for rrset in section for record in rrset]


def test_each_serial_gets_one_clusters_edges_in_its_ring_order():
    for serial in range(0, 1000, 27):
        reply = ask(f"a{serial}.g.cdn.test")
        assert values(reply.answer) == [edge.address.host for edge in NETWORK[1].order("east", serial)[:2]]
        assert reply.answer[0].ttl == EDGE_TTL
        assert dns.flags.to_text(reply.flags) == "QR AA RD"


def test_the_question_is_echoed_as_sent():
    reply = ask("A7.G.cDn.TeSt")
    assert str(reply.question[0].name) == str(reply.answer[0].name) == "A7.G.cDn.TeSt."
    assert values(reply.answer) == values(ask("a7.g.cdn.test").answer)


def test_each_family_gets_its_own_addresses():
    mixed = network({"east-1": "[2001:db8::1]", "east-2": "192.0.2.1:80"})
    assert values(ask("a1.g.cdn.test", "AAAA", mixed).answer) == ["2001:db8::1"]
    assert values(ask("a1.g.cdn.test", "A", mixed).answer) == ["192.0.2.1"]
    assert len(ask("a1.g.cdn.test", "ANY", mixed).answer) == 1


def test_a_large_cluster_gives_only_its_first_edges():
    large = network({f"east-{n}": f"192.0.2.{n}" for n in range(1, 13)})
    order = [edge.address.host for edge in large[1].order("east", 1)]
    assert values(ask("a1.g.cdn.test", on=large).answer) == order[:MIN_ADDRESSES]


def test_the_apex_has_soa_and_name_servers_with_glue():
    assert values(ask("cdn.test", "SOA").answer)[0].startswith("ns1.cdn.test. hostmaster.cdn.test. ")
    reply = ask("cdn.test", "NS")
    assert values(reply.answer) == ["ns1.cdn.test.", "b.ns.cdn.test."]
    assert values(reply.additional) == ["192.0.2.100", "192.0.2.101"]
    assert values(ask("ns1.cdn.test").answer) == ["192.0.2.100"]


@pytest.mark.parametrize(
    ("name", "kind", "rcode"),
    [
        *(("a7.g.cdn.test", kind, Rcode.NOERROR) for kind in ("AAAA", "HTTPS", "CAA", "NS")),
        *((name, "A", Rcode.NOERROR) for name in ("cdn.test", "g.cdn.test", "ns.cdn.test")),
        *((f"{name}.cdn.test", "A", Rcode.NXDOMAIN) for name in ("www", "a1000.g", "x.a7.g", r"a7\.g")),
    ],
)
def test_no_data_and_no_name_both_carry_the_soa(name, kind, rcode):
    reply = ask(name, kind)
    assert (reply.rcode(), reply.answer) == (rcode, [])
    zone = "g.cdn.test." if reply.question[0].name.labels[-4:-3] == (b"g",) else "cdn.test."
    assert reply.authority[0].to_text().startswith(f"{zone} 20 IN SOA")


@pytest.mark.parametrize(
    ("name", "kind", "rdclass"),
    [
        ("example.com", "A", "IN"),
        ("xcdn.test", "A", "IN"),
        ("cdn.test", "AXFR", "IN"),
        ("cdn.test", "A", "CH"),
    ],
)
def test_what_is_not_ours_is_refused(name, kind, rdclass):
    reply = ask(name, kind, rdclass=rdclass)
    assert reply.rcode() == Rcode.REFUSED
    assert not reply.flags & dns.flags.AA


def test_with_no_edge_ever_seen_it_fails_rather_than_deny_the_name():
    assert ask("a1.g.cdn.test", on=network({})).rcode() == Rcode.SERVFAIL


def test_edns():
    assert ask("cdn.test").edns == -1
    reply = ask("cdn.test", want_dnssec=True, payload=4096)
    assert (reply.edns, reply.payload, reply.ednsflags) == (0, 1232, dns.flags.DO)
    reply = ask("cdn.test", use_edns=1)
    assert (reply.rcode(), reply.edns) == (Rcode.BADVERS, 0)


def test_a_reply_too_large_for_udp_is_truncated():
    crowded = network({}, servers=[f"{'n' * 40}{n}" for n in range(12)])
    assert ask("cdn.test", "NS", crowded).flags & dns.flags.TC
    for options in ({"tcp": True}, {"use_edns": 0, "payload": 1232}):
        reply = ask("cdn.test", "NS", crowded, **options)
        assert not reply.flags & dns.flags.TC
        assert len(values(reply.answer)) == 12


def test_what_is_not_a_plain_query():
    query = dns.message.make_query("cdn.test", "SOA")
    wire = query.to_wire()
    assert answer(wire[:11], *NETWORK) is None
    assert answer(answer(wire, *NETWORK), *NETWORK) is None
    for broken in (wire[:-1], wire + b"x", wire[:4] + bytes(8), wire[:12] + b"\xc0\x0c\0\1\0\1"):
        assert dns.message.from_wire(answer(broken, *NETWORK)).rcode() == Rcode.FORMERR
    query.set_opcode(dns.opcode.NOTIFY)
    assert dns.message.from_wire(answer(query.to_wire(), *NETWORK)).rcode() == Rcode.NOTIMP


@settings(max_examples=300)
@given(st.dictionaries(st.integers(0, 41), st.integers(0, 255), max_size=4), st.binary(max_size=3))
def test_a_damaged_query_gets_silence_or_a_valid_reply(damage, tail):
    wire = bytearray(dns.message.make_query("a7.g.cdn.test", "A", use_edns=0, id=1).to_wire())
    for position, byte in damage.items():
        wire[position] = byte
    if (reply := answer(bytes(wire) + tail, *NETWORK)) is not None:
        assert dns.message.from_wire(reply).id == int.from_bytes(wire[:2])
