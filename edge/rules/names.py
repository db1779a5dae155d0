"""The names of cookies, query parameters and headers, as origins read them."""

import re
from collections.abc import Iterable, Sequence
from fnmatch import translate
from typing import Final
from urllib.parse import unquote_to_bytes

from edge.http.fields import COOKIE
from edge.http.headers import Headers, Line

# How well something fits a condition: as some origins read it, or as all do.
LAXLY: Final = 2
EXACTLY: Final = 3

_MAX_SPELLINGS: Final = 32
_COOKIE_NAMES: Final = re.compile(rb"(?:^|[,\s])([^=,\s]++)\s*+=")
# PHP reads all of these as an underscore.
_FOLDED: Final = bytes.maketrans(b". -", b"___")


def _needle(pattern: str) -> bytes:
    runs: list[str] = re.findall(r"[a-z0-9]+", re.sub(r"\[.*\]", "*", pattern.lower()))
    return max(runs, key=len, default="").encode()


def _regex(patterns: Sequence[bytes], flags: int = 0) -> re.Pattern[bytes]:
    return re.compile(
        "|".join([translate(each.decode("latin-1")) for each in patterns]).encode("latin-1"), flags
    )


class Names:
    """Shell-style patterns. A lax reading ignores case, a final `[]`, and how words are joined."""

    def __init__(self, patterns: Sequence[str]) -> None:
        written = [pattern.encode() for pattern in patterns]
        self._exact = _regex(written)
        self._lax = _regex([*written, *[each.translate(_FOLDED) for each in written]], re.IGNORECASE)
        # A name that fits has one of these in it, once it is in lower case.
        self.needles = list(dict.fromkeys([_needle(pattern) for pattern in patterns]))

    def fit(self, name: bytes) -> int:
        if self._exact.match(name):
            return EXACTLY
        is_alike = self._lax.match(name) or self._lax.match(name.partition(b"[")[0].translate(_FOLDED))
        return LAXLY if is_alike else 0

    def fit_cookie(self, crumb: bytes) -> int:
        """Some parsers also take a comma or a space for the end of a cookie."""
        name, _, value = crumb.partition(b"=")
        if fit := self.fit(name.strip()):
            return fit
        if b"=" not in value and b" " not in name and b"," not in name:
            return 0
        return LAXLY if any(self.fit(each) for each in _COOKIE_NAMES.findall(crumb)) else 0

    def fit_parameter(self, parameter: bytes) -> int:
        """Some parsers also take a semicolon for the end of a parameter."""
        if fit := self.fit(_parameter_name(parameter)):
            return fit
        return LAXLY if any(self.fit(_parameter_name(each)) for each in parameter.split(b";")[1:]) else 0


def _parameter_name(parameter: bytes) -> bytes:
    return unquote_to_bytes(parameter.partition(b"=")[0].replace(b"+", b" "))


def crumbs_of(headers: Headers) -> list[bytes]:
    """Each cookie as `name=value`."""
    crumbs = [crumb.strip() for _, value in headers.of_groups(COOKIE) for crumb in value.split(b";")]
    return [crumb for crumb in crumbs if crumb]


def canonical(name: bytes) -> bytes:
    """CGI reads an underscore as a dash."""
    return name.lower().replace(b"_", b"-")


class FieldNames:
    """Names of request headers, in every spelling that an origin could take for them."""

    def __init__(self, names: Iterable[str]) -> None:
        self.names = sorted({canonical(name.encode()) for name in names})
        self.any = bool(self.names)
        # Asking for each spelling makes no object of the other lines. None where there are too many.
        self._spellings: list[bytes] | None = None
        if sum([1 << name.count(b"-") for name in self.names]) <= _MAX_SPELLINGS:
            self._spellings = [spelling for name in self.names for spelling in _spellings(name)]

    def lines_in(self, headers: Headers) -> list[Line]:
        if self._spellings is None:
            return [line for line in headers.lines if canonical(line[0]) in self.names]
        return [(name, value) for name in self._spellings if (value := headers.get(name)) is not None]

    def lines_outside(self, lines: Sequence[Line]) -> list[Line]:
        return [line for line in lines if canonical(line[0]) not in self.names]


def _spellings(name: bytes) -> list[bytes]:
    first, dash, rest = name.partition(b"-")
    return [first + joint + each for each in _spellings(rest) for joint in (b"-", b"_")] if dash else [name]
