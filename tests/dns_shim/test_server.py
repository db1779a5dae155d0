import asyncio
import contextlib
import socket

import dns.asyncquery
import dns.message
import pytest

from backbone import store
from backbone.config import dump_config, parse_config
from backbone.mapping.maps import ClusterMap
from backbone.membership.heartbeats import announce
from backbone.membership.members import Member
from backbone.naming.address import Address
from backbone.naming.names import serial_of
from dns_shim.server import serving
from dns_shim.transport import TcpLimits
from tests.support import eventually, free_port, wait_for
from tests.support.http import fetch
from tests.support.lab import Lab
from tests.support.network import EDGEWARD

QUERY = dns.message.make_query("a73.g.cdn.localhost", "A")


@pytest.fixture
def port():
    return free_port()


def config_on(port, **more):
    site, server = {"origin": "."}, {"address": f"127.0.0.1:{port}"}
    more = more or {"edges": {"one": {"address": "127.0.0.9"}}}
    return parse_config({"sites": {"a.test": site}, "dns": {"ns1": server}, **more})


async def resolve(port, transport=dns.asyncquery.udp):
    reply = await transport(QUERY, "127.0.0.1", port=port, timeout=10)
    return [record.address for rrset in reply.answer for record in rrset]


@contextlib.asynccontextmanager
async def connection(port):
    reader, writer = await asyncio.open_connection("127.0.0.1", port)
    with contextlib.closing(writer):
        async with asyncio.timeout(5):
            yield reader, writer


async def read_reply(reader):
    return dns.message.from_wire(await reader.readexactly(int.from_bytes(await reader.readexactly(2))))


async def test_answers_follow_the_membership_but_never_empty(port, redis_server):
    config = config_on(port, redis=redis_server.url)
    east, west = Member("e", "east", Address("127.0.0.2", 80)), Member("w", "west", Address("127.0.0.3", 80))

    async def gives(address):
        return await resolve(port) == [address]

    async with store.connect(config.redis) as redis, serving(config, "ns1"):
        for member in (east, west):
            await announce(redis, config.domain, member, lifetime=60)
        await eventually(lambda: gives("127.0.0.2"))
        await announce(redis, config.domain, east, lifetime=0)
        await eventually(lambda: gives("127.0.0.3"))

        await announce(redis, config.domain, west, lifetime=0)
        await redis.config_resetstat()

        async def read_twice():
            return (await redis.info("commandstats")).get("cmdstat_hgetall", {}).get("calls", 0) >= 2

        await eventually(read_twice)
        assert await gives("127.0.0.3")


async def test_it_goes_on_after_rubbish(port):
    async with serving(config_on(port), "ns1"):
        with socket.socket(type=socket.SOCK_DGRAM) as udp:
            for rubbish in (b"", b"\xff" * 40, bytes(9000)):
                udp.sendto(rubbish, ("127.0.0.1", port))
        async with connection(port) as (reader, writer):
            writer.write(b"GET / HTTP/1.1\r\n\r\n")
            assert await reader.read() == b""
        assert await resolve(port) == await resolve(port, dns.asyncquery.tcp) == ["127.0.0.9"]


async def test_pipelined_queries_are_all_answered_after_a_half_close(port):
    async with serving(config_on(port), "ns1"), connection(port) as (reader, writer):
        writer.write(QUERY.to_wire(prepend_length=True) * 3)
        writer.write_eof()
        for _ in range(3):
            assert (await read_reply(reader)).answer


async def test_a_slow_client_is_closed(port):
    limits = TcpLimits(seconds_a_query=0.05)
    async with serving(config_on(port), "ns1", limits), connection(port) as (reader, _):
        assert await reader.read() == b""


@pytest.mark.parametrize("limits", [TcpLimits(connections=1), TcpLimits(connections_a_client=1)])
async def test_a_connection_past_the_limit_is_closed_and_the_others_go_on(port, limits):
    async with serving(config_on(port), "ns1", limits), connection(port) as (reader, writer):
        async with connection(port) as (refused, _):
            assert await refused.read() == b""
        writer.write(QUERY.to_wire(prepend_length=True))
        assert (await read_reply(reader)).answer


@pytest.mark.parametrize("everywhere", ["0.0.0.0", "[::]"])
def test_a_reply_leaves_from_the_address_that_was_asked(tmp_path, everywhere):
    server = {"address": "127.0.0.1:53", "listen": f"{everywhere}:53"}
    (tmp_path / "cdn.toml").write_text(
        dump_config(config_on(53, edges={"one": {"address": "127.0.0.9"}}, dns={"ns1": server}))
    )
    with Lab(tmp_path) as lab:
        host = lab.host("only")
        host.start(*EDGEWARD, "dns", "--config", tmp_path / "cdn.toml")
        # dig, like any resolver, drops a reply from another address.
        wait_for(lambda: host.dig("-b", "127.0.0.1", "@127.0.0.77", "a73.g.cdn.localhost") == ["127.0.0.9"])


async def test_the_last_map_and_edges_outlive_a_restart_without_redis(port, redis_server):
    config = config_on(port, redis=redis_server.url)
    to_west = ClusterMap(version=5, shares={"default": {"web": {"west": 1}}})

    async def gives_west():
        return await resolve(port) == ["127.0.0.3"]

    async with store.connect(config.redis) as redis, serving(config, "ns1"):
        for cluster, address in (("east", "127.0.0.2"), ("west", "127.0.0.3")):
            await announce(redis, config.domain, Member(cluster, cluster, Address(address, 80)), lifetime=60)
        await redis.hset(store.key(config.domain, "map"), mapping={"version": 5, "map": to_west.encode()})
        await eventually(gives_west)
        await eventually(
            lambda: any('"version\\":5' in path.read_text() for path in config.state_folder.glob("*.json"))
        )
    redis_server.stop()
    async with serving(config, "ns1"):
        assert await gives_west()


async def test_the_entry_point_redirects_by_client_and_object(port):
    entry = free_port()
    config = config_on(
        port,
        edges={
            name: {"address": f"127.0.0.{n}:81", "cluster": name} for n, name in ((2, "east"), (3, "west"))
        },
        regions={"far": {"networks": "10.0.0.0/8", "latency": {"west": "1ms"}}},
        trusted_proxies="127.0.0.5",
        dns={"ns1": {"address": f"127.0.0.1:{port}", "redirect": f"127.0.0.1:{entry}"}},
    )
    serial, forwarded = serial_of("a.test", "/x%20y"), {"X-Forwarded-For": "10.1.1.1"}
    async with serving(config, "ns1"):
        direct = await fetch(entry, "/a.test/x%20y?q=%2F", forwarded)
        proxied = await fetch(entry, "/x%20y?q=%2F", forwarded, host="a.test", local_addr=("127.0.0.5", 0))
        assert (await fetch(entry, "/other.test/x")).status == 404
    for reply, cluster in ((direct, "east"), (proxied, "west")):
        assert (reply.status, reply["location"]) == (
            302,
            f"http://a{serial}-{cluster}.g.cdn.localhost:81/a.test/x%20y?q=%2F",
        )
