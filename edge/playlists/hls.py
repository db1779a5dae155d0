"""Media playlists (RFC 8216)."""

from collections.abc import Iterator
from urllib.parse import urljoin


def tracks(text: str, url: str) -> Iterator[Iterator[str]]:
    # The URIs of a master playlist are alternatives, not a sequence.
    if "#EXTINF" in text:
        lines = (line.strip() for line in text.splitlines())
        yield (urljoin(url, line) for line in lines if line and not line.startswith("#"))
