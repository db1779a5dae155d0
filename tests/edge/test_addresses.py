"""An origin whose name has several addresses, of which some are bad."""

import asyncio
import contextlib
import socket
import ssl

import psutil
import pytest

from edge.server.certificates import Certificate
from edge.upstream import addresses
from edge.upstream.addresses import Addresses, in_order, most_telling
from edgeward.local.authority import issue
from tests.support import eventually, free_port
from tests.support.http import Origin

FIRST, SECOND = "127.0.0.2", "127.0.0.3"
ONCE = {"Connection": "close", "Cache-Control": "no-store"}


class Name:
    """`app.test`, and the servers at its addresses."""

    def __init__(self, folder, stack):
        self.port, self.addresses = free_port(), [FIRST, SECOND]
        self._folder, self._stack = folder, stack
        self.issued = issue(["app.test"], folder)

    def drops_syns(self, host):
        self._stack.enter_context(socket.create_server((host, self.port), backlog=0))
        self._stack.enter_context(socket.create_connection((host, self.port)))

    def says_nothing(self, host):
        self._stack.enter_context(socket.create_server((host, self.port)))

    def refuses(self, host):
        pass

    async def serves(self, host, issued=None):
        origin, context = Origin(), issued and Certificate(issued.certificate, None, None).context
        origin.port = self.port
        origin.serve("*", host.encode(), ONCE)
        await origin.start(host, context)
        self._stack.push_async_callback(origin.stop)

    def sockets_to(self, host):
        return [each for each in psutil.Process().net_connections() if each.raddr == (host, self.port)]


@pytest.fixture
async def name(tmp_path, monkeypatch):
    async def resolve(_):
        return name.addresses

    monkeypatch.setattr(addresses, "resolve", resolve)
    monkeypatch.setattr(addresses, "STAGGER_SECONDS", 0.05)
    async with contextlib.AsyncExitStack() as stack:
        yield (name := Name(tmp_path, stack))


@pytest.fixture
def edge_for(name, start_edge):
    def start(scheme, **site):
        trust = {"ca_file": str(name.issued.authority)} if scheme == "https" else {}
        return start_edge(origin=f"{scheme}://app.test:{name.port}", site=trust | site)

    return start


@pytest.mark.parametrize(
    ("scheme", "fault"),
    [
        ("http", Name.drops_syns),
        ("http", Name.refuses),
        ("https", Name.drops_syns),
        ("https", Name.says_nothing),
    ],
)
async def test_a_bad_address_is_passed_and_no_socket_to_it_stays(name, edge_for, scheme, fault):
    fault(name, FIRST)
    before = name.sockets_to(FIRST)
    await name.serves(SECOND, name.issued if scheme == "https" else None)
    edge = await edge_for(scheme)
    assert (await edge.get(method="POST", body=b"x")).body == SECOND.encode()
    await eventually(lambda: name.sockets_to(FIRST) == before)


async def test_an_address_with_a_wrong_certificate_is_passed(name, edge_for, tmp_path):
    (tmp_path / "other").mkdir()
    await name.serves(FIRST, issue(["other.test"], tmp_path / "other"))
    edge = await edge_for("https")
    assert "tls_certificate_error" in (await edge.get())["proxy-status"]
    await name.serves(SECOND, name.issued)
    assert (await edge.get()).body == SECOND.encode()


async def test_the_last_of_many_addresses_gets_its_turn(name, edge_for, monkeypatch):
    monkeypatch.setattr(addresses, "STAGGER_SECONDS", 60)
    name.drops_syns(FIRST)
    await name.serves(SECOND)
    assert (await (await edge_for("http", connect_timeout=1)).get()).status == 200


async def test_all_silent_is_a_timeout(name, edge_for):
    name.says_nothing(FIRST)
    name.says_nothing(SECOND)
    assert (await (await edge_for("https", connect_timeout=0.2)).get()).status == 504
    await eventually(lambda: not name.sockets_to(FIRST) + name.sockets_to(SECOND))


async def test_a_client_that_leaves_ends_the_race(name, edge_for):
    name.says_nothing(FIRST)
    name.says_nothing(SECOND)
    edge = await edge_for("https", connect_timeout=60)
    client = await edge.connect()
    client.send(method="POST", body=b"x")
    await eventually(lambda: name.sockets_to(FIRST) and name.sockets_to(SECOND))
    for connection in list(edge.node.service.connections):
        connection.abort()
    await eventually(lambda: not name.sockets_to(FIRST) + name.sockets_to(SECOND))
    client.close()


class Transport:
    def __init__(self, address):
        self.address, self.aborted = address, False

    def abort(self):
        self.aborted = True


async def tried(table, silent=(), refusing=()):
    order = []

    async def open_to(address):
        order.append(address)
        if address in refusing:
            raise ConnectionRefusedError
        if address in silent:
            await asyncio.Future()
        return Transport(address)

    await table.race(["a", "b"], open_to, asyncio.get_running_loop().time() + 60)
    return "".join(order)


@pytest.mark.parametrize("fault", ["silent", "refusing"])
async def test_a_bad_address_is_tried_last_until_it_works(name, fault):
    table = Addresses()
    assert await tried(table, **{fault: "a"}) == "ab"
    assert await tried(table) == "b"
    assert await tried(table, **{fault: "b"}) == "ba"
    assert await tried(table) == "a"


async def test_a_bad_address_is_forgotten(monkeypatch):
    async def is_first_again():
        return await tried(table) == "a"

    monkeypatch.setattr(addresses, "BAD_SECONDS", 0.02)
    await tried(table := Addresses(), refusing="a")
    await eventually(is_first_again)


async def test_of_two_that_are_ready_at_once_one_is_closed(name):
    made, both = [], asyncio.Barrier(2)

    async def open_to(address):
        await both.wait()
        made.append(Transport(address))
        return made[-1]

    winner = await Addresses().race(["a", "b"], open_to, asyncio.get_running_loop().time() + 60)
    await eventually(lambda: [each for each in made if not each.aborted] == [winner])


def test_families_take_turns_and_bad_addresses_come_last():
    found = ["::1", "::2", "::3", "::4", "10.0.0.1", "10.0.0.2"]
    assert in_order(found, []) == ["::1", "10.0.0.1", "::2", "10.0.0.2", "::3", "::4"]
    assert in_order(found, ["::2", "gone", "::1"]) == ["::3", "10.0.0.1", "::4", "10.0.0.2", "::2", "::1"]


def test_a_missing_route_does_not_hide_the_servers_fault():
    for fault in (ConnectionRefusedError(), TimeoutError(), ssl.SSLError()):
        assert most_telling([OSError("no route"), fault, OSError("no route")]) is fault
