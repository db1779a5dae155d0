"""Reads HLS and DASH manifests, to learn which segment follows which."""

from collections.abc import Iterator
from itertools import islice, pairwise
from urllib.parse import quote, urlsplit

from edge.playlists import dash, hls

MAX_MANIFEST_BYTES = 4 * 2**20
MAX_SEGMENTS = 20_000

_HLS_TYPES = (
    b"application/vnd.apple.mpegurl",
    b"application/x-mpegurl",
    b"audio/mpegurl",
    b"audio/x-mpegurl",
)
_KEPT_IN_URLS = "%/:=&?~!$'()*+,;@[]|^"


def is_manifest(target: bytes, media_type: bytes) -> bool:
    by_name = target.partition(b"?")[0].endswith((b".m3u8", b".mpd"))
    return by_name or media_type in _HLS_TYPES or media_type == b"application/dash+xml"


def successors(manifest: bytes, host: bytes, target: bytes) -> dict[bytes, bytes]:
    """Each segment's target, with the next one's. Segments on other hosts are left out."""
    text, url = manifest.decode("utf-8-sig", "replace"), f"http://{host.decode()}{target.decode('latin-1')}"
    tracks = hls.tracks(text, url) if text.lstrip().startswith("#EXTM3U") else dash.tracks(text, url)
    pairs = (pair for track in tracks for pair in pairwise(_targets(track, host.decode())))
    found = {}
    try:
        for one, following in islice(pairs, MAX_SEGMENTS):
            if one and following and one != following:
                found[one] = following
    except (ValueError, ArithmeticError):
        pass  # A faulty manifest only costs the read-ahead for the rest of it.
    return found


def _targets(urls: Iterator[str], host: str) -> Iterator[bytes | None]:
    for parts in map(urlsplit, urls):
        target = parts.path + ("?" + parts.query if parts.query else "")
        is_ours = parts.netloc.lower() == host and target.startswith("/") and len(target) < 2048
        yield quote(target, _KEPT_IN_URLS).encode() if is_ours else None
