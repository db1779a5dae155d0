"""URLs from a list or a sitemap."""

import codecs
import sys
import zlib
from pathlib import Path
from urllib.parse import urlsplit

from backbone.errors import EdgewardError

MAX_SITEMAP_BYTES = 50 * 2**20
MAX_SITEMAPS = 100


def _read(path: Path, limit: int) -> bytes:
    try:
        with sys.stdin.buffer if str(path) == "-" else path.open("rb") as source:
            data = source.read(limit + 1)
    except OSError as error:
        raise EdgewardError(f"cannot read {path}: {error.strerror}") from None
    return _within(limit, data, path)


def _within(limit: int, data: bytes, source: object) -> bytes:
    if len(data) > limit:
        raise EdgewardError(f"{source} is larger than {limit:,} bytes; send it in parts")
    return data


def read_urls(path: Path, limit: int) -> list[str]:
    """One a line; `-` is standard input."""
    data = _read(path, limit)
    try:
        text = data.decode(
            "utf-16" if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
        )
    except UnicodeError:
        raise EdgewardError(f"{path} is not UTF-8 text; save it as that") from None
    lines = map(str.strip, text.replace("\r", "\n").split("\n"))
    return [line for line in lines if line and not line.startswith("#")]


def _download(url: str) -> bytes:
    import httpx

    try:
        with httpx.stream("GET", url, timeout=30) as response:
            if response.status_code != 200:
                moved = f", to {response.headers['location']}" if "location" in response.headers else ""
                raise EdgewardError(f"{url} answered {response.status_code}{moved}")
            data = bytearray()
            for chunk in response.iter_bytes():
                data += _within(MAX_SITEMAP_BYTES - len(data), chunk, url)
            return bytes(data)
    except (httpx.HTTPError, httpx.InvalidURL) as error:
        raise EdgewardError(f"cannot fetch {url}: {error}") from None


def read_sitemap(source: str, nested: bool = False) -> list[str]:
    """From a file or a URL. An index is followed one level, and only to sitemaps on its own host."""
    from xml.etree.ElementTree import ParseError, fromstring

    data = _download(source) if "://" in source else _read(Path(source), MAX_SITEMAP_BYTES)
    try:
        if data.startswith(b"\x1f\x8b"):
            data = _within(
                MAX_SITEMAP_BYTES, zlib.decompressobj(31).decompress(data, MAX_SITEMAP_BYTES + 1), source
            )
        if b"<!DOCTYPE" in data.replace(b"\0", b"").upper():
            raise ParseError("it has a DOCTYPE")
        root = fromstring(data.lstrip(b" \t\r\n"))
    except (ParseError, zlib.error, ValueError) as error:
        raise EdgewardError(f"{source} is not a sitemap: {error}") from None
    urls = [place.text.strip() for place in root.iterfind(".//{*}loc") if place.text]
    if not root.tag.endswith("sitemapindex"):
        return urls
    if nested or len(urls) > MAX_SITEMAPS or any(urlsplit(url)[:2] != urlsplit(source)[:2] for url in urls):
        raise EdgewardError(
            f"{source} is an index; give its URL, and at most {MAX_SITEMAPS} sitemaps on that host"
        )
    return [url for each in urls for url in read_sitemap(each, nested=True)]
