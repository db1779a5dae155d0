"""What becomes of an origin's invalid HTTP."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from backbone.http.chunks import Chunks
from backbone.http.slips import read_sloppy_head
from edge.http.bytework import read_response_head
from edge.http.headers import response_head
from edge.http.pipe import Pipe

OK, TAIL = b"HTTP/1.1 200 OK\r\n", b"Content-Length: 5\r\n\r\nhello"
CHUNKED = OK + b"Transfer-Encoding: chunked\r\n\r\n"


@pytest.fixture
def answer_with(origin, edge):
    async def ask(answer, **options):
        def handle(seen):
            seen.writer.write(answer)
            seen.writer.close()

        origin.routes["/"] = handle
        return await edge.get("/", **options)

    return ask


@pytest.mark.parametrize(
    ("head", "value"),
    [
        (OK + b"X-A: b;\n    c;\n  \r\n", "b; c;"),
        (OK + b"X-A\t: b\x1bc\r\r\n", "b c"),
        (OK + b"X-A: b;\nimg-src https://c\n  d\r\n", "b;"),
        (OK + b" stray\r\nno colon\r\nX-A: b\r\n", "b"),
        (b"\xef\xbb\xbf http/1.2\t200OK\nX-A:b\n", "b"),
        (b"HTTP/2 200\r\nX-A: b\r\nContent-Length: 5, 05\r\n", "b"),
    ],
)
async def test_a_slip_is_normalised(answer_with, head, value):
    reply = await answer_with(head + TAIL)
    assert (reply.status, reply["x-a"], reply["content-length"], reply.body) == (200, value, "5", b"hello")


async def test_a_folded_restriction_holds(answer_with):
    answer = OK + b"Cache-Control : max-age=60,\n private\r\n" + TAIL
    assert [(await answer_with(answer)).hit for _ in range(2)] == [False, False]


async def test_the_last_chunk_ends_the_body_without_its_closing_line(answer_with):
    reply = await answer_with(CHUNKED + b"5\r\nhello\r\n0\r\n")
    assert (reply.body, reply.cut) == (b"hello", False)


@pytest.mark.parametrize(
    "chunks",
    [
        b"4\r\nhello\r\n0\r\n\r\n",
        b"0x5\r\nhello\r\n0\r\n\r\n",
        b"5 5\r\nhello\r\n",
        b"5\r\nhello\r\n",
    ],
)
async def test_doubtful_chunks_are_never_a_whole_body(answer_with, chunks):
    reply = await answer_with(CHUNKED + chunks)
    assert reply.status == 502 or reply.cut


_PIECES = st.sampled_from(
    [b"\r\n", b"\n", b"\r", b" ", b"\t", b":", b"A", b"b", b"\x01", b"\xff", b"Vary", b"\r\nX-A: b"]
)


@given(st.lists(_PIECES, max_size=12).map(b"".join))
def test_whatever_is_accepted_comes_out_valid_and_a_valid_head_reads_the_same(middle):
    data = b"HTTP/1.1 200 OK%b\r\n\r\n" % middle
    try:
        _, status, reason, lines, size = read_sloppy_head(data, 1000)
    except ValueError:
        return
    assert read_response_head(response_head(status, reason, lines, None) + b"\r\n", 1000)[3].lines == lines
    try:
        strict = read_response_head(data, 1000)
    except ValueError:
        return
    assert (strict[3].lines, strict[4]) == (lines, size)


@given(
    st.lists(st.binary(min_size=1, max_size=20), max_size=4),
    st.sampled_from([b"\r\n", b"\n"]),
    st.sampled_from([b"", b"  ", b";a=b"]),
    st.integers(1, 9),
)
def test_chunks_decode_however_they_are_split(pieces, end, padding, step):
    wire = b"".join(b"%X%b%b%b%b" % (len(piece), padding, end, piece, end) for piece in [*pieces, b""])
    chunks = Chunks(body := Pipe(lambda: None))
    assert all(chunks.feed(wire[at : at + step]) for at in range(0, len(wire), step))
    assert (body.complete, body.take()) == (True, b"".join(pieces))
