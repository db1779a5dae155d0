"""The parsers of field values."""

import time

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from edge.http.codings import CODINGS, accepted_codings
from edge.http.dates import format_date, parse_date
from edge.http.directives import MAX_SECONDS, delta_seconds, request_directives, response_directives
from edge.http.headers import Headers, serialize, split_list
from edge.http.ranges import MAX_RANGES, content_range, parse_content_range, parse_range, resolve

quick = settings(max_examples=40, derandomize=True, deadline=None, database=None)
tokens = st.text("abcxyz-", min_size=1, max_size=6).map(str.encode)
quoted = st.text('ab, ="\\', max_size=8).map(
    lambda text: b'"%b"' % text.replace("\\", "\\\\").replace('"', '\\"').encode()
)
FRAGMENTS = b'max-age private no-cache bytes gzip q = , ; " \\ - 0 99999999999999999999 ( ) ?0 \xff'.split()


@quick
@given(st.lists(st.sampled_from([*FRAGMENTS, b" "]), max_size=12).map(b"".join))
def test_junk_gives_values_within_bounds(value):
    assert parse_date(value) is None
    assert len(parse_range(b"bytes=" + value)) <= MAX_RANGES
    assert set(accepted_codings(value)) <= set(CODINGS)
    assert 0 <= request_directives(Headers([(b"Cache-Control", value)])).min_fresh <= MAX_SECONDS
    for name in (b"Cache-Control", b"CDN-Cache-Control"):
        assert 0 <= (response_directives(Headers([(name, value)])).max_age or 0) <= MAX_SECONDS


@quick
@given(st.lists(tokens | quoted, max_size=5), st.sampled_from([b",", b" , ", b",\t,"]))
def test_lists_come_apart_as_they_were_joined(members, comma):
    assert split_list(comma.join(members)) == members


@quick
@given(st.lists(st.tuples(tokens, tokens | quoted), max_size=5))
def test_header_lines_survive_storage(lines):
    assert Headers.parse(serialize(lines)).lines == lines


@quick
@given(st.integers(0, 2**40), quoted, st.permutations(range(3)))
def test_directives_are_found_in_any_order_but_not_within_quotes(seconds, noise, order):
    members = [b"Max-Age=%d" % seconds, b"x=" + noise[:-1] + b', no-store, max-age=1"', b"PUBLIC"]
    found = response_directives(Headers([(b"Cache-Control", members[index]) for index in order]))
    assert (found.max_age, found.public, found.no_store) == (min(seconds, MAX_SECONDS), True, False)


def test_delta_seconds():
    values = [b"0", b"0" * 20 + b"7", b"9" * 5000, b"", b"-1", b"+1", b"1.0", b"1_0"]
    assert [delta_seconds(value) for value in values] == [0, 7, MAX_SECONDS, *[None] * 5]


@quick
@given(st.integers(10**9, 2 * 10**9))
def test_all_three_date_forms_agree(seconds):
    moment = time.gmtime(seconds)
    obsolete = [time.strftime("%A, %d-%b-%y %H:%M:%S GMT", moment), time.asctime(moment)]
    assert {parse_date(form) for form in [format_date(seconds), *map(str.encode, obsolete)]} == {seconds}


@pytest.mark.parametrize(
    "value",
    [
        b"0",
        b"Mon, 30 Feb 2026 00:00:00 GMT",
        b"Mon, 02 Feb 2026 24:00:00 GMT",
        b"Mon, 02 Feb 2026 00:00:99 GMT",
        b"Mon, 02 Feb 2026 00:00:00 CET",
        b"Mon, 02 Foo 2026 00:00:00 GMT",
        b"Mon, 02 Feb 0000 00:00:00 GMT",
    ],
)
def test_invalid_dates(value):
    assert parse_date(value) is None


@quick
@given(st.integers(0, 30), st.integers(0, 30), st.integers(1, 20))
def test_ranges_agree_with_slicing(first, more, length):
    body = bytes(range(length))
    for spec, expected in [
        (b"%d-%d" % (first, first + more), body[first : first + more + 1]),
        (b"%d-" % first, body[first:]),
        (b"-%d" % more, body[-more:] if more else b""),
    ]:
        spans = resolve(parse_range(b"bytes=" + spec), length)
        assert b"".join(body[start:stop] for start, stop in spans) == expected
        assert all(parse_content_range(content_range(span, length)) == (*span, length) for span in spans)


def test_ranges_that_are_ignored():
    for value in [
        b"items=0-1",
        b"bytes=",
        b"bytes=-",
        b"bytes=5-4",
        b"bytes=0-1,x",
        b"bytes=" + b"0-0," * 17,
    ]:
        assert parse_range(value) == (), value
    assert resolve(parse_range(b"bytes=0-,0-"), 10) is None


@quick
@given(
    st.dictionaries(
        st.sampled_from([b"br", b"gzip", b"zstd", b"*"]),
        st.sampled_from([b"", b";q=0", b" ; Q=0.000", b";q=0.001", b";q=1.0"]),
    )
)
def test_a_coding_is_accepted_by_its_own_weight_or_else_the_wildcards(weights):
    def weight(coding):
        return float(weights.get(coding, weights.get(b"*", b"=0")).partition(b"=")[2] or 1)

    value = b", ".join(coding.upper() + suffix for coding, suffix in weights.items())
    assert accepted_codings(value) == tuple(filter(weight, CODINGS))
