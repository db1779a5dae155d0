import pytest
from hypothesis import given
from hypothesis import strategies as st

from origin.conditions import Validators, precondition_status, requested_range

CURRENT = Validators('"v2"', 784111777)
THEN, BEFORE = "Sun, 06 Nov 1994 08:49:37 GMT", "Sun, 06 Nov 1994 08:49:36 GMT"


@pytest.mark.parametrize(
    ("request_fields", "status"),
    [
        ({}, None),
        ({"if-none-match": '"v1", W/"v2"'}, 304),
        ({"if-none-match": "*"}, 304),
        ({"if-none-match": '"v1"', "if-modified-since": THEN}, None),
        ({"if-modified-since": THEN}, 304),
        ({"if-modified-since": "Sun Nov  6 08:49:37 1994"}, 304),
        ({"if-modified-since": BEFORE}, None),
        ({"if-modified-since": "yesterday"}, None),
        ({"if-match": 'W/"v2"'}, 412),
        ({"if-match": '"v2"', "if-unmodified-since": BEFORE}, None),
        ({"if-unmodified-since": BEFORE}, 412),
    ],
)
def test_preconditions(request_fields, status):
    assert precondition_status(request_fields, CURRENT) == status


@pytest.mark.parametrize(
    ("field", "condition", "span"),
    [
        ("bytes=2-4", '"v2"', range(2, 5)),
        ("bytes=2-", THEN, range(2, 10)),
        ("bytes=-3", '"v2"', range(7, 10)),
        ("bytes=-30", '"v2"', range(10)),
        ("bytes=8-99", '"v2"', range(8, 10)),
        ("bytes=10-", '"v2"', range(0)),
        ("bytes=-0", '"v2"', range(0)),
        ("bytes=4-2", '"v2"', None),
        ("bytes=0-1,4-5", '"v2"', None),
        ("lines=1-2", '"v2"', None),
        ("bytes=2-4", 'W/"v2"', None),
        ("bytes=2-4", BEFORE, None),
    ],
)
def test_ranges(field, condition, span):
    assert requested_range({"range": field, "if-range": condition}, CURRENT, 10) == span


@given(st.text("0123456789-, ", max_size=12), st.integers(0, 1000))
def test_a_range_never_leaves_the_file(text, size):
    span = requested_range({"range": f"bytes={text}"}, CURRENT, size)
    assert not span or 0 <= span.start < span.stop <= size
