"""Odd origins and odd clients. The edge's proxy and the origin's are held to these same tables."""

import asyncio
import gzip
import random
import subprocess

from tests.support import need_program
from tests.support.edges import SITE

OK, LENGTH, BODY = b"HTTP/1.1 200 OK\r\n", b"Content-Length: 5\r\n", b"\r\nhello"
CHUNKED = OK + b"Transfer-Encoding: chunked\r\n\r\n"
FILE = random.Random(1).randbytes(100_000)
TEXT = b"<p>The quick brown fox.</p>\n" * 4000

# Each has one possible reading.
SLIPS = {
    "a value on several lines": OK
    + b"Content-Security-Policy: default-src 'self';\n    img-src *\r\n"
    + LENGTH
    + BODY,
    "its closing quote on a line": OK + b"X-A: b;\n    c;\n  \r\n" + LENGTH + BODY,
    "a folded line": OK + b"X-A: b\r\n\tc\r\n" + LENGTH + BODY,
    "LF for CRLF": (OK + LENGTH + BODY).replace(b"\r\n", b"\n"),
    "LF after the first line": OK + (LENGTH + BODY).replace(b"\r\n", b"\n"),
    "a space before a colon": OK + b"X-A : b\r\n" + LENGTH + BODY,
    "a space in a name": OK + b"X A: b\r\n" + LENGTH + BODY,
    "a control character": OK + b"X-A: b\x01\x7fc\r\n" + LENGTH + BODY,
    "no reason": b"HTTP/1.1 200\r\n" + LENGTH + BODY,
    "two spaces": b"HTTP/1.1  200  OK\r\n" + LENGTH + BODY,
    "a status of its own": b"HTTP/1.1 999 Denied\r\n" + LENGTH + BODY,
    "the same length twice": OK + LENGTH + LENGTH + BODY,
    "a padded length": OK + b"Content-Length: 00000000000000000000005 \r\n" + BODY,
    "identity as a transfer coding": OK + b"Transfer-Encoding: identity\r\n" + LENGTH + BODY,
    "more than its length": OK + LENGTH + BODY + b"\r\n",
    "ended by closing": b"HTTP/1.0 200 OK\r\n" + BODY,
    "a padded chunk size": CHUNKED + b"005  \r\nhello\r\n0\r\n\r\n",
    "a chunk extension": CHUNKED + b'5 ; a="b c"\r\nhello\r\n0;last\r\n\r\n',
    "chunks with LF": CHUNKED + b"2\nhe\n3\nllo\n0\n\n",
    "a sloppy trailer": CHUNKED + b"5\r\nhello\r\n0\r\nX-Sum : 1\n\r\n",
    "a line after the chunks": CHUNKED + b"5\r\nhello\r\n0\r\n\r\n\r\n",
    "a sloppy 103": b"HTTP/1.1 103 Hints\nLink: </a>;\n rel=preload\n\n" + OK + LENGTH + BODY,
    "a 100 that nobody asked for": b"HTTP/1.1 100 Continue\r\nContent-Length: 0\r\n\r\n" + OK + LENGTH + BODY,
    "a 204 with a length": b"HTTP/1.1 204 No Content\r\nContent-Length: 0\r\nTransfer-Encoding: chunked\r\n\r\n",
}


# Each could be read in two ways. The 502 says this.
AMBIGUITIES = [
    (OK + b"Content-Length: 4\r\n" + LENGTH + BODY, "two different values of Content-Length"),
    (OK + b"Content-Length: -5\r\n\r\nhello", "Content-Length is not a number"),
    (OK + b"Content-Length: 5\r\n 0\r\n\r\nhello", "Content-Length is not a number"),
    (OK + b"Transfer-Encoding : chunked\r\n" + LENGTH + BODY, "both Content-Length and Transfer-Encoding"),
    (OK + b"X-A: b\r\n Cache-Control: private\r\n" + LENGTH + BODY, "Cache-Control is indented"),
    (OK + b"Set-Cookie a=1\r\n" + LENGTH + BODY, "Set-Cookie line"),
    (OK + b"X-A: b\rCache-Control: private\r\n" + LENGTH + BODY, "bare CR"),
    (OK + b"X-A: b\0\r\n" + LENGTH + BODY, "NUL"),
    (OK + b"X-A: b;\n\n  c\r\nSet-Cookie: a=1\r\n" + LENGTH + BODY, "an empty line"),
    (OK + b"X-A: b;\n\r\nSet-Cookie: a=1\r\n" + LENGTH + BODY, "an empty line"),
    (b"HTTP/1.1 OK\r\n" + LENGTH + BODY, "no version and status"),
    (b"<html>", "does not start with HTTP/"),
]


def once(answer):
    """As a link that works one time."""
    used = []

    def handle(seen):
        seen.reply(b"used", status=410) if used else answer(seen)
        used.append(seen)

    return handle


def private_file(seen):
    seen.reply_as_file(FILE, {"Cache-Control": "private", "ETag": '"1"'})


def weak_file(seen):
    seen.reply_as_file(FILE, {"Cache-Control": "no-cache", "ETag": 'W/"1"'})


def signed(seen):
    is_right = seen["authorization"] == f"Sig {seen.method} {seen['range']}"
    seen.reply_as_file(
        FILE, {"Cache-Control": "public, max-age=9", "ETag": '"1"'}
    ) if is_right else seen.reply(status=403)


def tus(seen):
    seen.reply(b"", {"Upload-Offset": "7"}) if seen.method == "HEAD" else seen.reply(status=405)


def suffix(seen):
    is_right = seen["range"] == "bytes=-3"
    seen.reply(b"end", {"Content-Range": "bytes 6-8/9"}, 206) if is_right else seen.reply(status=400)


def echo(seen):
    seen.reply(f"{seen.method} {seen.target} ".encode("latin-1") + seen.body)


def echo_field(seen):
    seen.reply(seen["x-a"].encode("latin-1"))


def streamed_text(seen):
    seen.head(200, {"Content-Type": "text/html", "Cache-Control": "private", "Transfer-Encoding": "chunked"})
    for piece in (TEXT[:10], TEXT[10:70_000], TEXT[70_000:], b""):
        seen.chunk(piece)


def unasked_gzip(seen):
    seen.reply(gzip.compress(TEXT, mtime=0), {"Content-Encoding": "gzip"})


# What the origin does, and curl's arguments.
EXCHANGES = {
    "HEAD resumes an upload": (tus, "--head"),
    "a signed HEAD": (signed, "--head", "-H", "Authorization: Sig HEAD None"),
    "a signed range": (signed, "-r", "5-9", "-H", "Authorization: Sig GET bytes=5-9"),
    "a range of a private file": (private_file, "-r", "20000-70000"),
    "its rest": (private_file, "-r", "20000-"),
    "its range, with a cookie": (private_file, "-r", "20000-70000", "-b", "sid=1"),
    "its range, if unchanged": (private_file, "-r", "5-9", "-H", 'If-Range: "1"'),
    "a range just past its end": (private_file, "-r", "100001-100005"),
    "a range far past its end": (private_file, "-r", "900000-"),
    "a range with a weak validator": (weak_file, "-r", "20000-70000"),
    "a suffix": (suffix, "-r", "-3"),
    "a range that the origin ignores": (
        lambda seen: seen.reply(FILE, {"Cache-Control": "no-store"}),
        "-r",
        "20000-20005",
    ),
    "HTTP/1.0": (streamed_text, "--http1.0", "--compressed"),
    "compressed on the way": (streamed_text, "--compressed"),
    "gzip that was not asked for": (unasked_gzip,),
    "a GET with a body": (echo, "-X", "GET", "-d", "query"),
    "a chunked upload": (echo, "-H", "Transfer-Encoding: chunked", "-d", "a=1"),
    "an upload that expects 100": (
        echo,
        "-H",
        "Expect: 100-continue",
        "--expect100-timeout",
        "0.05",
        "-d",
        "a=1",
    ),
    "an offer of h2c": (echo, "--http2", "-d", "a=1"),
    "a method of its own": (echo, "-X", "PROPFIND", "-d", "<a/>"),
    "a method that nobody knows": (echo, "-X", "Frob.2", "-d", "a=1"),
    "an offer of h2c with chunks": (echo, "--http2", "-H", "Transfer-Encoding: chunked", "-d", "a=1"),
    "an upload in HTTP/1.0": (echo, "--http1.0", "-d", "a=1"),
    "an empty upload": (echo, "-d", ""),
    "header bytes outside UTF-8": (echo_field, "-H", b"X-A: caf\xe9 \xff"),
    "a large header": (echo_field, "-H", "X-A: " + "b" * 30_000),
    "many headers": (echo_field, *["-H", "X-A: b"] * 500),
}

# Each must reach the origin as it is.
TARGETS = [
    b"/caf\xc3\xa9?caf\xc3\xa9",
    b"/caf\xe9?\xff=\x80",
    b"/%zz%?%=%f",
    b"/%00%ff%2F%2e",
    b"/a?",
    b"//a/./b/../c??",
    b'/a|b{c}"<d>\\^`[e]',
    b"/" + b"a" * 8000,
]


async def curl(port, path, arguments):
    command = [need_program("curl"), "-sS", "-m", "10", "--noproxy", "*", "-H", f"Host: {SITE}", *arguments]
    command += ["-o", "/dev/null"] if "--head" in arguments else []
    command += ["-w", "\n%{http_code} %header{upload-offset}", f"http://127.0.0.1:{port}{path}"]
    done = await asyncio.to_thread(subprocess.run, command, capture_output=True)
    assert done.returncode == 0, done.stderr
    body, _, status = done.stdout.rpartition(b"\n")
    # Each words its own refusal of a range.
    return status, b"" if status.startswith(b"416") else body
