import asyncio
import gzip
import zlib
from itertools import pairwise

import brotli
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rewriter import RewriteMiddleware, Rewriter, StreamedPage, streams
from tests.rewriter.cases import EDGE_PREFIX, HOSTS, PAGE, SITE, brief, lines
from tests.support import eventually

TEXT = """<!doctype html><meta charset=utf-8><link rel=stylesheet href="/s.css"><title>é表</title>
<style>p{background:url(/a.png)}</style><script>if (a<b) write("<style><img src=/x.png>")</script>
<!-- <img src=/y.png> --><img alt=é srcset="/é.png 1x, /c.png 2x"><textarea><img src=/z.png></textarea>
<p style="background:url(/d.png)"><script src=/j.js></script>"""
SHELL, REST = b"<!doctype html><img src=/a.png><p>wait", b"<img src=/b.png>"


def compressor(coding):
    """A function from a part, and whether it is the last, to what an app would flush."""
    if coding == "identity":
        return lambda part, last: part
    if coding == "br":
        packer = brotli.Compressor(quality=1)
        return lambda part, last: packer.process(part) + (packer.finish() if last else packer.flush())
    if coding == "x-gzip":
        return lambda part, last: gzip.compress(part)
    packer = zlib.compressobj(wbits=31 if coding == "gzip" else -15)
    return lambda part, last: (
        packer.compress(part) + packer.flush(zlib.Z_FINISH if last else zlib.Z_SYNC_FLUSH)
    )


def stream(parts, coding="identity", **options):
    page = StreamedPage(
        Rewriter(SITE, HOSTS), PAGE, lines(content_type="text/html", content_encoding=coding), **options
    )
    return [b"".join(page.feed(part, index == len(parts) - 1)) for index, part in enumerate(parts)]


def cut_up(body, cuts):
    ends = [0, *sorted(cut % len(body) for cut in cuts), len(body)]
    return [body[start:end] for start, end in pairwise(ends)]


@given(
    st.lists(st.integers(0, 1000), max_size=30),
    st.sampled_from(["identity", "gzip", "deflate", "br", "x-gzip"]),
)
def test_wherever_a_page_is_cut_it_comes_out_as_if_it_were_whole(cuts, coding):
    pack = compressor(coding)
    coded = pack(TEXT.encode()[:100], False) + pack(TEXT.encode()[100:], True)
    assert b"".join(stream(cut_up(coded, cuts), coding)) == Rewriter(SITE, HOSTS).html(TEXT.encode(), PAGE)


@given(st.lists(st.integers(0, 1000), max_size=30), st.sampled_from(["utf-16", "utf-8"]))
def test_a_url_that_cannot_wait_is_left_whole(cuts, codec):
    text = "<p>😀<img alt='>' src='/a.png'><style>/*</*/a{b:url(/b.png)}</style>" * 3
    sent = b"".join(stream(cut_up(text.encode(codec), cuts))).decode(codec)
    assert EDGE_PREFIX.sub("", sent) == text


def test_a_script_stays_if_its_preload_has_gone_out_unmoved():
    parts = [b"<link rel=preload as=script href=/j.js>", b"<script src=/j.js></script>"]
    assert stream(parts) == parts


def test_past_the_limit_the_rest_passes_as_it_is():
    first, second = stream([SHELL, REST], max_bytes=len(SHELL))
    assert ("EDGE" in brief(first.decode()), second) == (True, REST)


@pytest.mark.parametrize("coding", ["gzip", "br"])
def test_a_bomb_is_decoded_a_piece_at_a_time(coding):
    page = StreamedPage(Rewriter(SITE, HOSTS), PAGE, lines(content_type="text/html", content_encoding=coding))
    sizes = [len(piece) for piece in page.feed(compressor(coding)(b" " * 2**24, True), True)]
    assert sum(sizes) == 2**24 and max(sizes) <= 2**22


class Exchange:
    """The middleware around an app that sends its shell, and its rest when it is told to."""

    def __init__(self, coding, rest=None):
        self.coding, self.rest, self.messages, self.go_on = coding, rest, [], asyncio.Event()
        scope = {"type": "http", "method": "GET", "path": "/", "headers": lines(accept_encoding="gzip, br")}
        middleware = RewriteMiddleware(self.app, site=SITE, domain="cdn.test")
        self.done = asyncio.create_task(middleware(scope, None, self.send))

    async def app(self, scope, receive, send):
        pack, headers = compressor(self.coding), lines(content_type="text/html", content_encoding=self.coding)
        await send({"type": "http.response.start", "status": 200, "headers": headers})
        await send({"type": "http.response.body", "body": pack(SHELL, False), "more_body": True})
        await self.go_on.wait()
        await send({"type": "http.response.body", "body": self.rest or pack(REST, True)})

    async def send(self, message):
        self.messages.append(message)

    @property
    def text(self):
        body = b"".join(message.get("body", b"") for message in self.messages)
        return brief(
            (body if self.coding == "identity" else zlib.decompressobj(31).decompress(body)).decode()
        )


@pytest.mark.parametrize("coding", ["identity", "gzip", "br"])
async def test_the_shell_goes_out_before_the_rest_is_made(coding):
    exchange = Exchange(coding)
    await eventually(lambda: exchange.text.endswith("<img src=EDGE/a.png><p>wait"))
    exchange.go_on.set()
    await exchange.done
    assert exchange.text.endswith("wait<img src=EDGE/b.png>") and not exchange.messages[-1]["more_body"]


async def test_parts_that_come_promptly_are_rewritten_as_a_whole(monkeypatch):
    monkeypatch.setattr(streams, "HOLD_SECONDS", 60)
    exchange = Exchange("identity")
    exchange.go_on.set()
    await exchange.done
    assert b"content-length" in dict(exchange.messages[0]["headers"]) and exchange.text.count("EDGE") == 2


async def test_a_damaged_stream_is_left_unfinished():
    exchange = Exchange("gzip", rest=b"\xff" * 20)
    await eventually(lambda: exchange.text)
    exchange.go_on.set()
    await exchange.done
    assert exchange.messages[-1]["more_body"]
