"""The name server's parser: any datagram gets silence, or a reply with its ID that dnspython can read."""

import dns.edns
import dns.message

from backbone.config import parse_config
from backbone.mapping.maps import ClusterMap
from backbone.mapping.steering import Steering
from backbone.membership.heartbeats import configured_members
from backbone.membership.members import View
from dns_shim.responder import Responder

SEEDS = [
    dns.message.make_query("a1.g.cdn.test", "A").to_wire(),
    dns.message.make_query("A7.g.cdn.test", "AAAA", options=[dns.edns.ECSOption("192.0.2.0", 24)]).to_wire(),
    dns.message.make_query(
        "a.test.g.cdn.test", "A", options=[dns.edns.ECSOption("2001:db8::", 48)]
    ).to_wire(),
    dns.message.make_query("cdn.test", "SOA", want_dnssec=True).to_wire(),
]
_config = parse_config(
    {
        "domain": "cdn.test",
        "sites": {"a.test": {"origin": "http://127.0.0.1:1"}},
        "edges": {"e": {"address": "127.0.0.1:2"}},
        "dns": {"ns": {"address": "127.0.0.1:3"}},
    }
)
_responder = Responder(_config, "ns", Steering(_config, View(configured_members(_config)), ClusterMap()))


def check(data):
    for tcp in (False, True):
        if (reply := _responder.respond(data, "127.0.0.1", tcp)) is not None:
            assert reply[:2] == data[:2]
            if not data[2] & 0x78:  # dnspython reads the other opcodes by rules of their own.
                dns.message.from_wire(reply)
