"""What the origin sees and the key lacks cannot be chosen by one client for the others."""

import asyncio

import pytest

from tests.support import eventually
from tests.support.edges import path_with_order
from tests.support.http import FRESH

LOOPBACK = ["127.0.0.0/8"]


def echo(origin):
    origin.on("*")(lambda seen: seen.reply(repr(seen.lines).encode(), FRESH))


@pytest.mark.parametrize(
    "name",
    [
        "X-Forwarded-Host",
        "X-Forwarded-Port",
        "X-Forwarded-Prefix",
        "X_Forwarded_Proto",
        "X-Forwarded-For",
        "X-Real-IP",
        "Forwarded",
        "X-Original-URL",
        "X-HTTP-Method-Override",
        "X-Host",
        "Edgeward-Serial",
    ],
)
@pytest.mark.parametrize("trusted", [LOOPBACK, []], ids=["through a balancer", "direct"])
async def test_a_forwarding_field_shapes_no_other_clients_response(origin, start_edges, name, trusted):
    edges = await start_edges(["e1", "e2"], trusted_proxies=trusted)
    echo(origin)
    for edge in edges * 2:
        await edge.get("/", {name: "poison"})
    assert not [edge for edge in edges * 2 if b"poison" in (await edge.get()).body]


async def test_a_balancers_own_host_still_reaches_the_origin_and_is_cached_apart(origin, start_edge):
    edge, named = await start_edge(trusted_proxies=LOOPBACK), {"X-Forwarded-Host": "shop.test"}
    echo(origin)
    for _ in range(3):
        await edge.get()
    replies = [await edge.get("/", named), await edge.get("/", named)]
    assert [(reply.hit, b"shop.test" in reply.body) for reply in replies] == [(False, True), (True, True)]


async def test_fields_that_only_repeat_the_url_or_name_the_client_make_no_variant(origin, start_edge):
    edge = await start_edge(trusted_proxies=LOOPBACK)
    echo(origin)
    await edge.get()
    usual = {"X-Forwarded-Host": "example.com", "X-Forwarded-Port": 80, "X-Real-IP": "192.0.2.1"}
    assert (
        await edge.get("/", usual | {"Forwarded": 'for="[2001:db8::1]:99";host=example.com;proto=http'})
    ).hit


async def test_a_fetch_with_an_overriding_field_is_not_joined(origin, edge):
    release = asyncio.Event()

    @origin.on("/")
    async def _(seen):
        if seen["x-original-url"]:
            await release.wait()
        seen.reply((seen["x-original-url"] or "/").encode(), FRESH)

    first = asyncio.create_task(edge.get("/", {"X-Original-URL": "/admin"}))
    await eventually(lambda: origin.requests)
    assert (await edge.get()).body == b"/"
    release.set()
    await first


@pytest.fixture
def signs_in_connections(origin):
    users = {}

    @origin.on("*")
    def _(seen):
        if seen["authorization"]:
            users[seen.writer] = seen["authorization"].split()[-1]
        seen.reply(users.get(seen.writer, "nobody").encode(), FRESH)


@pytest.mark.usefixtures("signs_in_connections")
@pytest.mark.parametrize("scheme", ["NTLM", "negotiate"])
async def test_a_signed_in_connection_stays_with_its_client(origin, start_edges, scheme):
    edge, _ = await start_edges(["e1", "e2"], site={"serials": 1000})
    ann, path = await edge.connect(), path_with_order(edge, "e2")
    for target, headers in [("/login", {"Authorization": f"{scheme} ann"}), (path, {})]:
        ann.send(target, headers)
        assert (await ann.response()).body == b"ann"
    assert {(await edge.get(target)).body for target in ("/login", path, "/other")} == {b"nobody"}
    ann.close()
    await eventually(lambda: origin.requests[0].writer not in origin.connections)


@pytest.mark.usefixtures("signs_in_connections")
async def test_a_balancers_connection_is_never_signed_in(start_edge):
    balancer = await (await start_edge(trusted_proxies=LOOPBACK)).connect()
    for headers, user in [({"Authorization": "Negotiate ann"}, b"ann"), ({}, b"nobody")]:
        balancer.send("/", headers)
        assert (await balancer.response()).body == user
    balancer.close()
