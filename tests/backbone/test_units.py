import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from backbone.units import format_size, parse_duration, parse_size


@pytest.mark.parametrize(
    ("text", "size"),
    [("512MiB", 2**29), ("2 GB", 2 * 10**9), (" 1.5g ", 3 * 2**29), ("10 bytes", 10), ("7", 7), (4096, 4096)],
)
def test_sizes(text, size):
    assert parse_size(text) == size


@pytest.mark.parametrize(
    ("text", "seconds"),
    [("30s", 30), ("5 Min", 300), ("1h30m", 5400), ("1h 30m", 5400), ("250ms", 0.25), ("45", 45), (0.5, 0.5)],
)
def test_times(text, seconds):
    assert parse_duration(text) == seconds


@pytest.mark.parametrize("read", [parse_size, parse_duration])
@pytest.mark.parametrize("value", ["", "-1", -1, "1,5m", "5 parsecs", "1h30", True, float("nan"), [1]])
def test_anything_else_is_refused_with_an_example(read, value):
    with pytest.raises(ValueError, match="write one such as"):
        read(value)


@given(st.text("0123456789. kmgibshd-e", max_size=12))
def test_no_text_gives_a_negative_amount_or_another_error(text):
    for read in (parse_size, parse_duration):
        with contextlib.suppress(ValueError):
            assert read(text) >= 0


@given(st.integers(0, 2**50))
def test_a_formatted_size_reads_back(size):
    assert parse_size(format_size(size)) == pytest.approx(size, rel=1e-3)
