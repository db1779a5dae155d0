"""The edge's HPACK decoder, compiled and in Python, against the `hpack` package."""

import hpack
import pytest
from hypothesis import given
from hypothesis import strategies as st

from edge.http import bytework
from tests.fuzz.heads import reference

ROOM = 2**20
pytestmark = pytest.mark.parametrize("module", [bytework, reference], ids=["in use", "python"])

texts = st.sampled_from([b"", b"cookie", b":path", b"x" * 1500, bytes(range(256))]) | st.binary(max_size=9)
blocks = st.tuples(st.lists(st.tuples(texts, texts, st.booleans()), max_size=6), st.booleans())


@given(st.lists(blocks | st.integers(0, 4096), max_size=8))
def test_what_was_encoded_comes_back(module, steps):
    encoder, decoder = hpack.Encoder(), module.HpackDecoder()
    for step in steps:
        if isinstance(step, int):
            encoder.header_table_size = step
            decoder.decode(encoder.encode([]), ROOM)
        else:
            assert decoder.decode(encoder.encode(*step), ROOM) == [field[:2] for field in step[0]]


def test_the_static_table_is_the_rfcs(module):
    block = bytes(range(0x81, 0x81 + 61))
    assert module.HpackDecoder().decode(block, ROOM) == hpack.Decoder().decode(block, raw=True)


@pytest.mark.parametrize(
    "block",
    [
        pytest.param(b"\x01\x81\x18", id="padded with zeros"),
        pytest.param(b"\x01\x81\x1e", id="padding that ends in a zero"),
        pytest.param(b"\x01\x82\x1f\xff", id="eleven bits of padding"),
        pytest.param(b"\x01\x81\xff", id="only padding"),
        pytest.param(b"\x01\x85\xff\xff\xff\xfc\x7f", id="EOS"),
        pytest.param(b"\x80", id="index 0"),
        pytest.param(b"\xbe", id="index past the table"),
        pytest.param(b"\x7e\x00", id="name past the table"),
        pytest.param(b"\x41\x01a\x20", id="table size after a field"),
        pytest.param(b"\x3f\xe2\x1f", id="table too large"),
        pytest.param(b"\xff\x80\x80\x80\x80\x00", id="long number"),
        pytest.param(b"\x01\x05a", id="cut string"),
        pytest.param(b"\x01", id="no value"),
    ],
)
def test_an_invalid_block_is_refused(module, block):
    with pytest.raises(ValueError, match=r"\w"):
        module.HpackDecoder().decode(block, ROOM)


def test_decoding_stops_at_the_ceiling(module):
    with pytest.raises(OverflowError):
        module.HpackDecoder().decode(b"\x40\0\0" + b"\xbe" * 40 + b"\x80", 1000)
