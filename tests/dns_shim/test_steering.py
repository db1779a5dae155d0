"""Tiers, regions, client subnets, maps and rate limits."""

import ipaddress
from collections import Counter

import dns.edns
import dns.flags
import dns.message
import pytest
from dns.rcode import Rcode
from hypothesis import given
from hypothesis import strategies as st
from mmdb_writer import MMDBWriter
from netaddr import IPSet

from backbone.config import ConfigError, parse_config
from backbone.mapping.geo import Geo
from backbone.mapping.maps import ClusterMap
from backbone.mapping.steering import Steering
from backbone.membership.heartbeats import configured_members
from backbone.membership.members import View
from backbone.naming.names import serials_of
from dns_shim.responder import Responder

EUROPE, AMERICA, ELSEWHERE = "10.1.0.9", "10.2.0.9", "10.200.0.9"
DOCUMENT = {
    "domain": "cdn.test",
    "records": ['@ TXT "hello"', "www 60 A 192.0.2.80", "_x._y CNAME www"],
    "sites": {"www.a.test": {"origin": "."}, "tv.cdn.test": {"origin": ".", "traffic_class": "video"}},
    "clusters": {"fra": {"location": [50, 9]}, "nyc": {"location": [41, -74]}},
    "regions": {
        "europe": {"networks": ["10.1.0.0/16", "2001:db8:1::/48"], "location": [48, 2]},
        "america": {"networks": ["10.2.0.0/16", "10.1.128.0/24"], "latency": {"nyc": "9ms", "fra": "90ms"}},
    },
    "edges": {
        f"{cluster}-{n}": {
            "address": f"{network}.{n}",
            "cluster": cluster,
            "ipv6": f"2001:db8::{cluster[0] == 'f':d}:{n}",
        }
        for cluster, network in (("fra", "192.0.2"), ("nyc", "198.51.100"))
        for n in range(1, 5)
    },
    "dns": {
        "top": {"address": "203.0.113.1", "tier": "high", "rate_limit": 10},
        **{
            f"{c}{n}": {"address": f"203.0.113.{i}{n}", "tier": "low", "cluster": c}
            for i, c in ((1, "fra"), (2, "nyc"))
            for n in (1, 2)
        },
    },
}
CONFIG = parse_config(DOCUMENT)
VIEW = View(configured_members(CONFIG))


def server(name="fra1", view=VIEW, **map_parts):
    return Responder(CONFIG, name, Steering(CONFIG, view, ClusterMap(**map_parts)))


def ask(responder, name="a7.g.cdn.test", kind="A", source=EUROPE, subnet=None, ident=1):
    options = [dns.edns.ECSOption.from_text(subnet)] if subnet else []
    query = dns.message.make_query(name, kind, use_edns=0, options=options, id=ident)
    first, remembered = (responder.respond(query.to_wire(), source, tcp=True) for _ in range(2))
    reply = dns.message.from_wire(remembered)
    assert query.is_response(reply)
    assert len(first) == len(remembered)
    return reply


def texts(section):
    return [record.to_text() for rrset in section for record in rrset]


def cluster_of(reply):
    return "fra" if texts(reply.answer)[0].startswith("192.") else "nyc"


@pytest.mark.parametrize(
    ("source", "near", "glue"), [(EUROPE, "fra", "203.0.113.11"), (AMERICA, "nyc", "203.0.113.21")]
)
def test_the_high_tier_refers_to_low_servers_near_the_resolver(source, near, glue):
    for name, kind in (("a7.g.cdn.test", "A"), ("g.cdn.test", "NS")):
        reply = ask(server("top"), name, kind, source, subnet="10.1.0.0/24")
        assert (dns.flags.to_text(reply.flags), reply.answer) == ("QR RD", [])
        assert texts(reply.authority) == [f"{near}1.cdn.test.", f"{near}2.cdn.test."]
        assert (reply.authority[0].ttl, texts(reply.additional)[0], reply.options[0].scopelen) == (
            14400,
            glue,
            0,
        )
    assert texts(ask(server(), "g.cdn.test", "NS", source).answer) == texts(reply.authority)


def test_each_tier_keeps_to_its_zone():
    assert ask(server(), "cdn.test", "SOA").rcode() == Rcode.REFUSED
    assert texts(ask(server(), "g.cdn.test", "SOA").answer)[0].startswith("fra1.cdn.test.")
    no_ds = ask(server("top"), "g.cdn.test", "DS")
    assert (bool(no_ds.flags & dns.flags.AA), str(no_ds.authority[0].name)) == (True, "cdn.test.")


def test_every_low_server_answers_for_every_cluster_by_subnet_or_source():
    for low in (server("fra1"), server("nyc1")):
        assert [cluster_of(ask(low, source=source)) for source in (EUROPE, AMERICA)] == ["fra", "nyc"]
        subnets = ("10.2.3.0/24", "10.1.3.0/24", "10.1.128.0/24", "2001:db8:1::/56")
        assert [cluster_of(ask(low, subnet=subnet)) for subnet in subnets] == ["nyc", "fra", "nyc", "fra"]
    assert len(texts(ask(server(), kind="AAAA").answer)) == 2


def test_source_prefix_0_is_answered_by_the_resolvers_place_with_scope_0():
    reply = ask(server(), source=AMERICA, subnet="0.0.0.0/0")
    assert (cluster_of(reply), reply.options[0].scopelen) == ("nyc", 0)


def test_scopes():
    scopes = {"10.2.3.0/24": 16, "10.1.3.0/24": 17, "10.200.0.0/24": 9, "10.1.128.0/20": 24}
    assert {subnet: ask(server(), subnet=subnet).options[0].scopelen for subnet in scopes} == scopes


@pytest.mark.parametrize(
    "option", [b"\0\1\x18\0\x0a", b"\0\3\0\0", b"\0\1\x07\0\x01", b"\0\1\x21\0" + bytes(5), b""]
)
def test_a_malformed_subnet_is_formerr(option):
    query = dns.message.make_query("a7.g.cdn.test", "A", options=[dns.edns.GenericOption(8, option)])
    assert dns.message.from_wire(server().respond(query.to_wire(), EUROPE)).rcode() == Rcode.FORMERR


@given(
    st.dictionaries(st.tuples(st.integers(0, 63), st.integers(26, 32)), st.sampled_from("abc"), max_size=8)
)
def test_a_scope_is_the_widest_block_that_maps_alike(blocks):
    named = {
        ipaddress.ip_network((host, length), strict=False): name for (host, length), name in blocks.items()
    }
    regions = {name: {"networks": [str(b) for b in named if named[b] == name]} for name in named.values()}
    geo = Geo(parse_config({"sites": DOCUMENT["sites"], "regions": regions}))

    def group(number):
        holders = [block for block in named if ipaddress.ip_address(number) in block]
        return named[max(holders, key=lambda block: block.prefixlen)] if holders else "default"

    groups = [group(number) for number in range(128)]
    for number in range(64):
        place = geo.place(ipaddress.ip_address(number))
        alike = [
            prefix
            for prefix in range(25, 33)
            if {groups[n] for n in range(128) if n >> 32 - prefix == number >> 32 - prefix}
            == {groups[number]}
        ]
        assert (place.group, place.prefix) == (groups[number], alike[0] if named else 0)


def test_a_maxmind_database_places_what_no_block_does(tmp_path):
    writer = MMDBWriter()
    for block, country, continent in (
        ("10.1.0.0/16", "JP", "AS"),
        ("20.0.0.0/8", "DE", "EU"),
        ("30.0.0.0/12", "US", "NA"),
    ):
        record = {
            "country": {"iso_code": country},
            "continent": {"code": continent},
            "subdivisions": [{"iso_code": "NY"}],
        }
        writer.insert_network(IPSet([block]), record | {"location": {"latitude": 40.5, "longitude": -73.5}})
    writer.to_db_file(str(tmp_path / "city.mmdb"))
    regions = {"europe": DOCUMENT["regions"]["europe"] | {"continents": "eu"}}
    config = parse_config(
        DOCUMENT | {"regions": regions, "mapping": {"database": str(tmp_path / "city.mmdb")}}
    )
    places = [
        Geo(config).place(ipaddress.ip_address(each))
        for each in (EUROPE, "20.1.1.1", "30.1.1.1", "40.1.1.1", "::9")
    ]
    assert [place.group for place in places] == ["europe", "europe", "US-NY", "default", "default"]
    reply = ask(Responder(config, "fra1", Steering(config, VIEW, ClusterMap())), subnet="30.1.1.0/24")
    assert (cluster_of(reply), reply.options[0].scopelen) == ("nyc", 12)


def test_the_map_decides_by_class_and_a_dead_cluster_is_passed_over():
    shares = {"europe": {"web": {"fra": 1}, "video": {"nyc": 1}}}
    web, video = (f"a{serials_of(site, 1)[0]}.g.cdn.test" for site in CONFIG.sites)
    assert [cluster_of(ask(server(shares=shares), name)) for name in (web, video)] == ["fra", "nyc"]
    only_fra = View(member for member in VIEW.members.values() if member.cluster == "fra")
    assert cluster_of(ask(server(view=only_fra, shares=shares), video)) == "fra"


def test_a_split_group_follows_its_shares_even_behind_one_resolver():
    low = server(shares={"europe": {"web": {"fra": 0.75, "nyc": 0.25}}})
    by_subnet = [ask(low, subnet=f"10.1.{n}.0/24") for n in range(128)]
    assert Counter(map(cluster_of, by_subnet))["nyc"] == pytest.approx(32, abs=10)
    assert {reply.options[0].scopelen for reply in by_subnet} == {24}
    by_serial = Counter(
        cluster_of(ask(low, f"a{serial}.g.cdn.test")) for serial in serials_of("www.a.test", 16)
    )
    assert by_serial["nyc"] == pytest.approx(4, abs=1)


def test_a_hot_serial_takes_turns_over_more_of_its_order():
    low = server(spread={"fra": {7: 3}})
    firsts = {texts(ask(low, ident=ident).answer)[0] for ident in range(0, 24, 2)}
    assert firsts == {edge.address.host for edge in VIEW.order("fra", 7)[:3]}


def test_a_hostname_can_pin_its_cluster():
    assert cluster_of(ask(server(), "a7-nyc.g.cdn.test")) == "nyc"
    assert cluster_of(ask(server(), "a7-gone.g.cdn.test")) == "fra"


def test_sites_own_hostnames_and_static_records():
    top, low = server("top"), server()
    assert texts(ask(top, "tv.cdn.test").answer) == ["tv.cdn.test.g.cdn.test."]
    assert sorted(texts(ask(low, "www.a.test.g.cdn.test", source=AMERICA).answer)) == [
        f"198.51.100.{n}" for n in range(1, 5)
    ]
    for between in (ask(low, "a.test.g.cdn.test"), ask(top, "_y.cdn.test")):
        assert (between.rcode(), between.answer) == (Rcode.NOERROR, [])
    assert ask(top, "WWW.cdn.test").answer[0].to_text() == "WWW.cdn.test. 60 IN A 192.0.2.80"
    assert texts(ask(top, "cdn.test", "TXT").answer) == ['"hello"']
    assert texts(ask(top, "_x._y.cdn.test", "TXT").answer) == ["www.cdn.test."]


def server_for(sites, tier="high", records=()):
    servers = DOCUMENT["dns"] | {"top": {"address": "203.0.113.1", "tier": tier}}
    config = parse_config(DOCUMENT | {"sites": sites, "records": records, "dns": servers})
    return Responder(config, "top", Steering(config, VIEW, ClusterMap()))


@pytest.mark.parametrize("tier", ["high", "both"])
@pytest.mark.parametrize(
    "sites", [{"cdn.test": {"origin": "."}}, {"www.a.test": {"origin": ".", "aliases": "cdn.test"}}]
)
def test_the_apex_is_answered_with_the_clients_edges(sites, tier):
    top = server_for(sites, tier, ["@ MX 10 mail.a.test."])
    assert sorted(texts(ask(top, "cdn.test").answer)) == [f"192.0.2.{n}" for n in range(1, 5)]
    far = ask(top, "CDN.test", "AAAA", subnet="10.2.3.0/24")
    assert sorted(texts(far.answer)) == [f"2001:db8::{n}" for n in range(1, 5)]
    assert (far.answer[0].ttl, far.options[0].scopelen) == (20, 16)
    assert [len(ask(top, "cdn.test", kind).answer) for kind in ("SOA", "NS", "MX", "CNAME")] == [1, 1, 1, 0]
    assert ask(top, "cdn.test", "HTTPS").authority[0].name.to_text() == "cdn.test."


def test_an_alias_has_a_target_like_a_site():
    both = server_for({"www.a.test": {"origin": ".", "aliases": ["a.test", "old.cdn.test"]}}, "both")
    assert len(texts(ask(both, "a.test.g.cdn.test").answer)) == 4
    alias, addresses = ask(both, "old.cdn.test").answer
    assert (alias[0].target, len(addresses)) == (addresses.name, 4)


def test_a_site_with_other_records_gets_addresses_in_place_of_a_cname():
    top = server_for({"shop.cdn.test": {"origin": "."}}, records=['shop TXT "hello"'])
    assert len(texts(ask(top, "shop.cdn.test").answer)) == 4
    assert texts(ask(top, "shop.cdn.test", "TXT").answer) == ['"hello"']


def test_an_address_in_the_records_wins_for_both_families():
    top = server_for({"cdn.test": {"origin": "."}}, records=["@ A 192.0.2.80"])
    assert [texts(ask(top, "cdn.test", kind).answer) for kind in ("A", "AAAA")] == [["192.0.2.80"], []]


def test_a_flood_is_limited_by_network_and_half_of_it_is_sent_to_tcp():
    top = server("top")

    def outcomes(source, tcp=False):
        queries = (dns.message.make_query(f"x{n}.cdn.test", "A").to_wire() for n in range(30))
        replies = [top.respond(query, source, tcp) for query in queries]
        return Counter(reply and bool(dns.message.from_wire(reply).flags & dns.flags.TC) for reply in replies)

    assert outcomes("10.9.9.1") == {False: 10, True: 10, None: 10}
    assert outcomes("10.9.9.2")[False] == 0
    assert (outcomes("10.9.8.1")[False], outcomes("10.9.9.1", tcp=True)[False]) == (10, 30)
    top.next_second()
    assert outcomes("10.9.9.1")[False] == 10


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"records": ["www A 300.1.1.1"]}, "records[1]: write NAME [TTL] TYPE DATA"),
        ({"records": ["x.g A 192.0.2.1"]}, "are the edges'"),
        ({"records": ["www.other.test. A 192.0.2.1"]}, "within the domain"),
        ({"records": ["@ CNAME www"]}, "CNAME and other records"),
        ({"regions": {"a": {"latency": {"fre": "1ms"}}}}, "did you mean `fra`?"),
        ({"regions": {"a": {"countries": ["DE"]}}}, "mapping.database"),
        ({"regions": {"a": {"location": [100, 0]}}}, "regions.a.location[1]: too large"),
        ({"resources": {"a": {"unit": "bytes", "parent": "a", "classes": ["web", "video"]}}}, "circle"),
        ({"clusters": {"fra": {"capacity": {"bandwith": 1}}, "nyc": {}}}, "did you mean `bandwidth`?"),
        ({"dns": {"top": DOCUMENT["dns"]["top"]}}, "no name server is in the low tier"),
    ],
)
def test_mistakes_are_named(change, message):
    with pytest.raises(ConfigError) as caught:
        parse_config(DOCUMENT | change)
    assert message in str(caught.value)
