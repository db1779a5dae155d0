"""What the visitor downloaded, by the servers' own logs. A browser does not report a hint that it wasted."""

import json
import time
from collections import Counter
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from benchmarks.pages.content import OBJECTS
from benchmarks.pages.links import VISITOR

_PAGE = ""
# Edges write their logs five times a second.
_FLUSH_SECONDS = 0.25
_PATIENCE_SECONDS = 5


class Downloads:
    """Follows the access logs in a folder."""

    def __init__(self, folder: Path) -> None:
        self._read = dict.fromkeys(folder.glob("*.access"), 0)

    def take(self) -> list[dict[str, Any]]:
        """The visitor's requests since the last call, once a whole page's are logged or it is too late."""
        requests: list[dict[str, Any]] = []
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while len(requests) <= len(OBJECTS) and time.monotonic() < deadline:
            time.sleep(_FLUSH_SECONDS)
            requests += self._new_requests()
        return requests

    def _new_requests(self) -> list[dict[str, Any]]:
        lines: list[dict[str, Any]] = []
        for path, start in self._read.items():
            whole_lines = b"".join(path.read_bytes()[start:].rpartition(b"\n")[:2])
            self._read[path] += len(whole_lines)
            lines += map(json.loads, whole_lines.splitlines())
        return [line for line in lines if line["client"] == VISITOR]


def faults(requests: list[dict[str, Any]]) -> list[str]:
    """Each object must come once, over HTTP/2, and from an edge only as a hit."""
    names = [urlsplit(request["target"]).path.rpartition("/")[2] for request in requests]
    counts, wanted = Counter(names), Counter([_PAGE, *OBJECTS])
    found = [
        f"{name or 'the page'} came {counts[name]} times"
        for name in counts | wanted
        if counts[name] != wanted[name]
    ]
    for name, request in zip(names, requests, strict=True):
        is_warm = name == _PAGE or request["outcome"] in ("hit", "origin")
        if request["status"] != 200 or not request["protocol"].startswith("HTTP/2") or not is_warm:
            found.append(str(request))
    return found
