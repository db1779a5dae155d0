"""Makes one URL from another, with `*` for what a pattern's `*` matched."""

import re
from collections.abc import Iterable
from fnmatch import translate
from urllib.parse import quote_from_bytes, unquote_to_bytes

_STAR_OR_SET = re.compile(r"(\[!?\]?[^\]]*\])|\*+")
# An encoded slash stays as it is, since it separates nothing.
_UNIT = re.compile(rb"%(?!2[fF])[0-9a-fA-F]{2}|.", re.DOTALL)


def _between_stars(pattern: str) -> list[str]:
    return _STAR_OR_SET.sub(lambda match: match[1] or "\0", pattern).split("\0")


def stars_in(pattern: str) -> int:
    return len(_between_stars(pattern)) - 1


def _decoded(units: Iterable[bytes]) -> str:
    """A character for each unit."""
    return b"".join([unit if len(unit) == 1 else unquote_to_bytes(unit) for unit in units]).decode("latin-1")


def _capturing(pattern: str) -> re.Pattern[str]:
    first, *rest = [
        translate(_decoded(_UNIT.findall(piece.encode())))[: -len(r"\Z")] for piece in _between_stars(pattern)
    ]
    # Atomic groups keep the time linear, however many stars there are.
    middle = "".join(f"(?>(.*?){piece})" for piece in rest[:-1])
    return re.compile(first + middle + (f"(.*){rest[-1]}" if rest else ""), re.DOTALL)


class Template:
    """The `redirect` or `rewrite` of a rule, with the rule's paths."""

    def __init__(self, patterns: Iterable[str], text: str) -> None:
        self.text = text
        self._patterns = [_capturing(pattern) for pattern in patterns]
        url, mark, fragment = text.encode().partition(b"#")
        self._path, _, self._query = url.partition(b"?")
        self._fragment = mark + fragment

    @property
    def fixed_start(self) -> bytes:
        return self._path.partition(b"*")[0]

    def fill(self, target: bytes) -> bytes | None:
        """What was matched keeps its bytes, and the query is kept. None if no pattern fits the path as it was sent."""
        path, _, query = target.partition(b"?")
        units = _UNIT.findall(path)
        match = next(filter(None, (pattern.fullmatch(_decoded(units)) for pattern in self._patterns)), None)
        if match is None:
            return None
        caught = iter([b"".join(units[start:stop]) for start, stop in match.regs[1:]])
        path = re.sub(rb"\*", lambda _: next(caught), self._path)
        own = re.sub(rb"\*", lambda _: quote_from_bytes(next(caught), "/%").encode(), self._query)
        if path.startswith(b"/"):
            path = b"/" + path.lstrip(b"/\\")  # Browsers read `//` and `/\` as the start of a hostname.
        query = b"&".join(filter(None, (own, query)))
        return path + (b"?" + query if query else b"") + self._fragment
