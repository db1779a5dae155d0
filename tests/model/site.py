"""An origin whose every byte says which object, version and user it was made for."""

import asyncio
import re
from dataclasses import dataclass, field
from email.utils import formatdate
from functools import cache

from tests.support.http import Origin

ANONYMOUS = "anonymous"
USERS = {
    ANONYMOUS: {},
    "alice": {"Cookie": "user=alice"},
    "bob": {"Cookie": "user=bob"},
    "carol": {"Authorization": "Bearer carol"},
    "dave": {"Authorization": "Bearer dave"},
}
LONG = "max-age=600"
# In lines of about 60 bytes. A large object takes several slices of 16 KiB.
SMALL, LARGE = 8, 1200


@dataclass(frozen=True)
class Thing:
    media_type: str
    cache_control: str = ""
    lines: int = SMALL
    # `strong` names the bytes; `weak` and `date` name only the version, whoever asks.
    validators: tuple = ("strong",)
    # The field that it reads the user from, and whether it refuses those without it.
    reads: str = ""
    members_only: bool = False
    headers: dict = field(default_factory=dict)
    # The status that it gives a piece, or 0 if it knows no ranges.
    range_status: int = 206
    chunked: bool = False
    # Whether it ever answers 304.
    confirms: bool = True


THINGS = {
    "/pub/site.css": Thing("text/css", LONG, headers={"Cache-Tag": "red"}),
    "/pub/kinds": Thing("image/png", LONG, headers={"Vary": "X-Kind"}),
    "/pub/news": Thing("text/html", "max-age=20, stale-while-revalidate=30, stale-if-error=600"),
    "/pub/old.js": Thing("text/javascript", validators=("date",)),
    "/pub/film": Thing("video/mp4", LONG, LARGE, headers={"Cache-Tag": "red"}),
    "/pub/weak-film": Thing("video/mp4", LONG, LARGE, ("weak",)),
    "/pub/sloppy-film": Thing("video/mp4", LONG, LARGE, range_status=200),
    "/pub/stream": Thing("video/mp4", LONG, LARGE, (), range_status=0, chunked=True),
    "/app/page": Thing("text/html", validators=("weak", "date"), reads="cookie"),
    "/staff/badge": Thing("image/png", validators=("date",), reads="cookie", confirms=False),
    "/app/data": Thing("application/json", validators=("strong", "date"), reads="cookie"),
    "/app/report": Thing(
        "application/pdf", "max-age=0, must-revalidate", reads="authorization", members_only=True
    ),
    "/app/private": Thing("text/html", "private", LARGE, reads="cookie", headers={"Set-Cookie": "seen=1"}),
    "/app/own": Thing("text/html", LONG, reads="cookie", headers={"Vary": "Cookie"}),
    "/staff/manual": Thing("application/pdf", "", LARGE, ("strong", "date"), "cookie", members_only=True),
    "/account/..%2Fpub/photo": Thing("image/png", validators=(), reads="cookie"),
}


@cache
def body_of(path, version, user, kind):
    label = f"{path} v{version:05} for {user:9} kind {kind}"
    return b"".join(f"{label} line {line:05}\n".encode() for line in range(THINGS[path].lines))


def user_seen(thing, headers):
    """`headers` gives a field's value by its lower-case name."""
    value = headers(thing.reads) if thing.reads else None
    return re.split("[= ]", value)[-1] if value else ANONYMOUS


def kind_seen(thing, headers):
    return headers("x-kind") or "-" if thing.headers.get("Vary") == "X-Kind" else "-"


class Site:
    def __init__(self, chance):
        self._chance = chance
        self.versions = dict.fromkeys(THINGS, 1)
        # None, or how it fails: "hangs up", "503" or "cuts".
        self.trouble = None
        self.origin = Origin()
        self.origin.routes["*"] = self._answer

    async def _dawdle(self):
        await asyncio.sleep(self._chance.choice([0, 0, 0.001, 0.004, 0.012]))

    async def _answer(self, seen):
        self.origin.requests.clear()
        path, trouble = seen.target.partition("?")[0], self.trouble
        if trouble == "hangs up":
            seen.writer.transport.abort()
        elif trouble == "503":
            seen.reply(b"", status=503)
        elif path not in THINGS:
            seen.reply(bytes(60_000), {"Cache-Control": LONG})
        elif seen.method == "PUT":
            self.versions[path] += 1
            seen.reply(b"%d" % self.versions[path])
        else:
            status, headers, body = self._respond(seen, path)
            await self._dawdle()  # So that what it read is overtaken by writes and purges.
            await self._send(seen, status, headers, body, THINGS[path].chunked, trouble == "cuts")

    def _respond(self, seen, path):
        thing, version = THINGS[path], self.versions[path]
        user, kind = user_seen(thing, seen.__getitem__), kind_seen(thing, seen.__getitem__)
        if thing.members_only and user == ANONYMOUS:
            return 401, {}, b""
        validators = {
            "strong": ("ETag", f'"{version}-{user}-{kind}"'),
            "weak": ("ETag", f'W/"{version}"'),
            "date": ("Last-Modified", formatdate(1_600_000_000 + version, usegmt=True)),
        }
        headers = {
            "Content-Type": thing.media_type,
            **thing.headers,
            **dict(map(validators.get, thing.validators)),
        }
        if thing.cache_control:
            headers["Cache-Control"] = thing.cache_control
        if (wanted := seen["if-none-match"]) is not None:
            unchanged = wanted.removeprefix("W/") == headers.get("ETag", "").removeprefix("W/")
        else:
            unchanged = seen["if-modified-since"] == headers.get("Last-Modified", "")
        if unchanged and thing.confirms:
            return 304, headers | {"Content-Type": "text/html"}, b""
        body = body_of(path, version, user, kind)
        if thing.range_status:
            headers["Accept-Ranges"] = "bytes"
            if span := re.fullmatch(r"bytes=(\d+)-(\d*)", seen["range"] or ""):
                first, last = int(span[1]), min(int(span[2] or len(body)), len(body) - 1)
                if first > last:
                    return 416, {"Content-Range": f"bytes */{len(body)}"}, b""
                headers["Content-Range"] = f"bytes {first}-{last}/{len(body)}"
                return thing.range_status, headers, body[first : last + 1]
        return 200, headers, body

    async def _send(self, seen, status, headers, body, chunked, cuts):
        if not body or seen.method == "HEAD":
            seen.reply(body, headers, status)
            return
        seen.head(
            status, headers | ({"Transfer-Encoding": "chunked"} if chunked else {"Content-Length": len(body)})
        )
        write, middle = seen.chunk if chunked else seen.writer.write, len(body) // 2 + 1
        write(body[:middle])
        await self._dawdle()
        if cuts or seen.writer.is_closing():
            seen.writer.close()
            return
        if body[middle:]:
            write(body[middle:])
        if chunked:
            write(b"")
