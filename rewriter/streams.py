"""Rewrites a page while it arrives. No I/O, for any server or proxy.

Hold a rewritable body for `seconds_to_hold` from its first byte. If it is complete by then, it goes to
`rewrite_response`, which decides with the whole page in view. If not, it goes through a `StreamedPage`.
"""

import re
from collections.abc import Iterator

from rewriter.codings import Decoder, GzipStream, accepts_gzip, coding_of
from rewriter.documents import MAX_DOCUMENT_BYTES, Progress, Rewriter
from rewriter.headers import Headers, field, media_type
from rewriter.log import explain
from rewriter.memory import work_bytes
from rewriter.responses import is_fragment, rewritten_headers

HOLD_SECONDS = 0.03
# A page whose length is known was finished before it was sent, so only the network is slow.
HOLD_SECONDS_WITH_LENGTH = 0.5
# Each part is read with all that came before it. This bounds the sum.
MAX_READ_BYTES = 32 * 2**20
MAX_UNFINISHED_BYTES = 256 * 1024

# What a byte of a compressed page is expected to take, once it is decoded and parsed.
_WORK_A_CODED_BYTE = 64

_MAY_EMBED = re.compile(rb"src|poster|background|url\(|<link|<image|@import|image-set|\0", re.IGNORECASE)
_TAG_START = re.compile(rb"<(?:[a-z]|\Z)")


def seconds_to_hold(headers: Headers) -> float | None:
    """None for a stylesheet, which is of no use until it is complete."""
    if media_type(headers) != "text/html":
        return None
    return HOLD_SECONDS_WITH_LENGTH if field(headers, b"content-length") else HOLD_SECONDS


def _usable_length(markup: bytes) -> int:
    """Leaves out a last tag or `style` element that is unfinished, which a browser could not use yet."""
    markup = markup.lower()
    tag = _TAG_START.search(markup, markup.rfind(b">") + 1)
    end = tag.start() if tag else len(markup)
    style = markup.rfind(b"<style", 0, end)
    # In a script or a comment, that word opens nothing.
    if style >= 0 and not any(markup.find(close, style, end) >= 0 for close in (b"</", b"-->")):
        end = style
    return end if len(markup) - end <= MAX_UNFINISHED_BYTES else len(markup)


class StreamedPage:
    """One page, sent on part by part under `headers`. Each URL is decided on what has come so far."""

    def __init__(
        self,
        rewriter: Rewriter,
        url: str,
        headers: Headers,
        request: Headers = (),
        max_bytes: int = MAX_DOCUMENT_BYTES,
    ) -> None:
        self._rewriter, self._url, self._max_bytes = rewriter, url, max_bytes
        self._upstream_headers, self._request = headers, request
        coding = coding_of(headers)
        self._decoder = Decoder(coding)
        self._gzip = None
        self.headers = rewritten_headers(rewriter, headers, None)
        if coding != "identity" and accepts_gzip(field(request, b"accept-encoding")):
            self._gzip = GzipStream()
            self.headers.append((b"content-encoding", b"gzip"))
        # The original of what has been sent, for as long as rewriting goes on.
        self._sent: bytearray | None = bytearray()
        self._unfinished = b""
        self._progress = Progress()
        self._read_bytes = self._work_bytes = 0
        self._is_coded = coding != "identity"

    @property
    def held_bytes(self) -> int:
        return len(self._sent or b"") + len(self._unfinished)

    def work_bytes(self, data: bytes) -> int:
        """An estimate of the memory that the next piece takes, while `data` is being fed."""
        if self._sent is None:
            return 0
        return self._work_bytes + (_WORK_A_CODED_BYTE * len(data) if self._is_coded else work_bytes(data))

    def stop_rewriting(self) -> None:
        """The rest passes as it is."""
        if self._sent is not None:
            explain(self._url, "not rewritten to its end: there is no room for it in memory")
        self._sent = None

    def feed(self, data: bytes, last: bool) -> Iterator[bytes]:
        """What to send now, in pieces of bounded size. It blocks, and raises ValueError for a damaged coding."""
        for plain in self._decoder.feed(data):
            if ready := self._take(plain, last=False):
                yield self._gzip.flushed(ready) if self._gzip else ready
        if last:
            rest = self._take(b"", last=True)
            yield self._gzip.finished(rest) if self._gzip else rest

    def _take(self, plain: bytes, last: bool) -> bytes:
        markup, sent = self._unfinished + plain, self._sent
        end = len(markup) if last or sent is None else _usable_length(markup)
        part, self._unfinished = markup[:end], markup[end:]
        if sent is None:
            return part
        before = len(sent)
        self._work_bytes += work_bytes(plain)
        sent += part
        if len(sent) > self._max_bytes or self._read_bytes > MAX_READ_BYTES:
            explain(self._url, "not rewritten to its end: it is too long, or comes in too many parts")
            self._sent = None
        elif _MAY_EMBED.search(part) and not is_fragment(page := bytes(sent), self._request):
            self._read_bytes += len(page)
            self._progress.sent_bytes = before
            return self._rewriter.html(
                page, self._url, self._upstream_headers, request=self._request, progress=self._progress
            )[before:]
        return part
