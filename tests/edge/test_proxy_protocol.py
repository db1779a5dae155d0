from ipaddress import ip_address

import pytest
from hypothesis import given
from hypothesis import strategies as st

from backbone.naming.address import PROXY_LOCAL, PROXY_SIGNATURE
from edge.server.proxy_protocol import ABSENT, Header, parse
from tests.support import free_port

V1 = b"PROXY TCP4 192.0.2.7 192.0.2.1 5000 80\r\n"


def binary(client, extra=b""):
    body = client.packed * 2 + b"\0\1\0\2" + extra
    return PROXY_SIGNATURE + (b"!\x11" if client.version == 4 else b"!\x21") + len(body).to_bytes(2) + body


@given(st.ip_addresses(), st.binary(max_size=20), st.booleans())
def test_a_header_is_read_once_it_is_whole(client, rest, as_text):
    text = f"PROXY TCP{client.version} {client} {client} 1 2\r\n".encode()
    header = text if as_text else binary(client, rest)
    assert all(parse(header[:end]) is None for end in range(len(header)))
    assert parse(header + rest) == Header(len(header), str(getattr(client, "ipv4_mapped", None) or client))


def test_other_bytes_are_no_header():
    assert parse(b"POST") is parse(b"\x16\x03") is ABSENT


@pytest.mark.parametrize(
    "data",
    [
        b"PROXY " + b"x" * 101,
        V1.replace(b"TCP4", b"TCP6"),
        V1.replace(b"5000", b"70000"),
        V1.replace(b"192.0.2.7", b"\xff"),
        PROXY_SIGNATURE + b"\x31\x11\0\0",
        PROXY_SIGNATURE + b"!\x11\xff\xff",
        PROXY_SIGNATURE + b"!\x11\0\1x",
    ],
)
def test_bad_headers_are_refused(data):
    with pytest.raises(ValueError, match="PROXY"):
        parse(data)


@pytest.mark.parametrize(
    ("trusted", "header", "seen"),
    [
        (True, V1, "192.0.2.7"),
        (True, binary(ip_address("2001:db8::7")), "2001:db8::7"),
        (True, b"PROXY UNKNOWN\r\n", "127.0.0.1"),
        (True, b"", None),
        (False, V1, None),
        (False, PROXY_LOCAL, "127.0.0.1"),
        (False, b"", "127.0.0.1"),
    ],
)
async def test_only_trusted_proxies_name_clients(start_edge, origin, trusted, header, seen):
    origin.serve("/")
    block = "127.0.0.0/8" if trusted else "192.0.2.200"
    edge = await start_edge(edges={"e1": {"proxy_protocol": True}}, trusted_proxies=block)
    client = await edge.connect()
    client.writer.write(header + b"GET / HTTP/1.1\r\nHost: example.com\r\n\r\n")
    if seen:
        assert (await client.response()).body == b"hello"
        assert origin.requests[0]["X-Forwarded-For"] == seen
    else:
        assert await client.is_closed_by_edge()
    client.close()


async def test_an_edge_listens_on_its_ipv6_address(start_edge, origin):
    origin.serve("/")
    port = free_port()
    edge = await start_edge(edges={"e1": {"address": f"127.0.0.1:{port}", "ipv6": "::1"}})
    assert (await edge.get(address="::1")).status == 200
    assert origin.requests[0]["X-Forwarded-For"] == "::1"
    assert edge.node.member.addresses[1].host == "::1"
