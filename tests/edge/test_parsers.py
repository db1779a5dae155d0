"""The parsers of heads and frames, on seeded input. `make fuzz` runs the same checks for longer."""

import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.fuzz import dns_queries, heads, http2

NAMES = [
    b"Host",
    b"Content-Length",
    b"transfer-encoding",
    b"Connection",
    b"Upgrade",
    b"X_Real-IP",
    b"a b",
    b"",
    b"\xe9",
]
VALUES = [
    b"5",
    b"05",
    b"chunked",
    b"gzip",
    b"close",
    b",",
    b" ",
    b"\t",
    b"\r",
    b"\n",
    b"\0",
    b"\x7f",
    b"\xff",
    b":",
    b'"',
]
lines = st.tuples(
    st.sampled_from(NAMES),
    st.sampled_from([b": ", b": ", b":", b" :", b""]),
    st.lists(st.sampled_from(VALUES[:5] * 4 + VALUES), max_size=3).map(b"".join),
    st.sampled_from([b"\r\n"] * 8 + [b"\n", b"\r\n "]),
).map(b"".join)


@settings(max_examples=600)
@given(st.lists(lines, max_size=3).map(b"".join))
def test_a_request_gets_llhttps_verdict(block):
    heads.check(b"GET / HTTP/1.1\r\n" + block + b"\r\n")


@pytest.mark.parametrize("place", [b"a%bb: c", b"a: b%bc", b"a: 12345678%b12345678", b"%ba: b", b"a:%b"])
def test_every_byte_gets_llhttps_verdict(place):
    for byte in range(256):
        heads.check(b"GET / HTTP/1.1\r\n%b\r\n\r\n" % (place % bytes([byte])))


@pytest.mark.parametrize("target", [heads, http2, dns_queries], ids=lambda module: module.__name__)
def test_damaged_input_breaks_no_parser(target):
    chance = random.Random(1)
    for _ in range(600):
        data = bytearray(chance.choice(target.SEEDS))
        for _ in range(chance.randrange(4)):
            at = chance.randrange(len(data) + 1)
            data[at : at + chance.randrange(3)] = chance.randbytes(chance.randrange(3))
        target.check(bytes(data))
