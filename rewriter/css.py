"""Finds the URLs in CSS. Follows CSS Syntax Level 3, but stops only at tokens that bear on a URL."""

import re
from collections.abc import Iterator

from rewriter.references import Reference, Use

_SPACE = " \t\n\r\f"
_NAME_CHARACTER = r"[-\w\x00\x80-\U0010ffff]"
_HEX = r"[0-9a-fA-F]{1,6}+(?:\r\n|[ \t\n\r\f])?+"
_ESCAPE = rf"\\(?:{_HEX}|[^\n\r\f])"
_STRING_ESCAPE = rf"\\(?:{_HEX}|\r\n|.|\Z)"
_COMMENT = r"/\*.*?(?:\*/|\Z)"
_TOKEN = re.compile(
    rf"""(?P<mark>[;{{}}()])
    |{_COMMENT}
    |"(?P<double>(?:[^"\\\n\r\f]++|{_STRING_ESCAPE})*)"?
    |'(?P<single>(?:[^'\\\n\r\f]++|{_STRING_ESCAPE})*)'?
    |(?<!{_NAME_CHARACTER})(?P<name>[@\#]?{_NAME_CHARACTER}*+(?:\(|(?:{_ESCAPE}{_NAME_CHARACTER}*+)+\(?))""",
    re.VERBOSE | re.DOTALL,
)
_QUOTE_AHEAD = re.compile(r"""[ \t\n\r\f]*+["']""")
_REST_OF_URL = re.compile(r"[ \t\n\r\f]*+((?:[^)\\]++|\\.?)*)\)?", re.DOTALL)
_BARE_URL = re.compile(rf"""(?:[^\x00-\x20\x7f"'()\\]++|{_ESCAPE})*""")
_FILLER = re.compile(rf"(?:[ \t\n\r\f]++|{_COMMENT}|<!--|-->)*", re.DOTALL)
_FIRST_WORD = re.compile(rf"[@*]?(?:{_NAME_CHARACTER}++|{_ESCAPE})*")
_ESCAPES = re.compile(rf"\\(?:({_HEX})|\r\n|[\n\r\f]|(.)|\Z)", re.DOTALL)
_MAY_HOLD_URL = re.compile(r"url\(|@import|image-set\(|\\", re.IGNORECASE)
_VENDOR = re.compile(r"^(?:[*_]|-(?:webkit|moz|ms|o)-)")

_TAKES_STRINGS = ("url(", "image-set(", "-webkit-image-set(")
# These name an element of an SVG document, or code, which must come from the page's origin.
_SAME_ORIGIN_PROPERTIES = frozenset(
    {"backdrop-filter", "behavior", "binding", "clip-path", "fill", "filter", "stroke"}
    | {"marker", "marker-end", "marker-mid", "marker-start", "offset", "offset-path"}
)


def css_references(text: str) -> Iterator[Reference]:
    """The URLs that a stylesheet, or a `style` attribute, makes a browser fetch."""
    if not _MAY_HOLD_URL.search(text):
        return
    functions: list[str] = []
    statement = position = 0
    subject: str | None = None
    while token := _TOKEN.search(text, position):
        position, kind = token.end(), token.lastgroup
        span = None
        if kind == "mark":
            if token[0] == "(":
                functions.append("(")
            elif token[0] == ")":
                del functions[-1:]
            elif token[0] != ";" or not functions:
                functions.clear()
                statement, subject = position, None
        elif kind == "name" and token[0].endswith("(") and not _ends_in_escape(token[0]):
            name = _unescape(token[0]).lower()
            if name == "url(" and not _QUOTE_AHEAD.match(text, position):
                span, position = _bare_url(text, position)
            else:
                functions.append(name)
        elif kind in ("double", "single") and (token.end(kind) < position or position == len(text)):
            span = token.span(kind)
        if span is None:
            continue
        if subject is None:
            subject = _subject(text, statement)
        if subject == "@import":
            if functions not in ([], ["url("]):
                continue
        elif subject.startswith("@") or (
            kind != "name" and not (functions and functions[-1] in _TAKES_STRINGS)
        ):
            continue
        url = _unescape(text[span[0] : span[1]])
        yield Reference(*span, url, _use(subject, url), in_css=True, in_variable=subject.startswith("--"))


def _ends_in_escape(name: str) -> bool:
    stem = name[:-1]
    return (len(stem) - len(stem.rstrip("\\"))) % 2 == 1


def _end_of(pattern: re.Pattern[str], text: str, start: int) -> int:
    match = pattern.match(text, start)
    return match.end() if match else start


def _bare_url(text: str, position: int) -> tuple[tuple[int, int] | None, int]:
    """The span of an unquoted URL, or None for a malformed one, and where its token ends."""
    rest = _REST_OF_URL.match(text, position)
    assert rest
    end = _end_of(_BARE_URL, text, rest.start(1))
    return None if text[end : rest.end(1)].strip(_SPACE) else (rest.start(1), end), rest.end()


def _subject(text: str, statement: int) -> str:
    """The property or at-rule that a statement begins with."""
    start = _end_of(_FILLER, text, statement)
    return _VENDOR.sub("", _unescape(text[start : _end_of(_FIRST_WORD, text, start)]).lower())


def _use(subject: str, url: str) -> Use:
    if subject == "@import":
        return Use.STYLE
    if subject == "src":
        return Use.FONT
    if subject in _SAME_ORIGIN_PROPERTIES or ("#" in url and subject.startswith(("mask", "--"))):
        return Use.SAME_ORIGIN
    return Use.IMAGE


def _unescape(text: str) -> str:
    return _ESCAPES.sub(_escaped_character, text) if "\\" in text else text


def _escaped_character(escape: re.Match[str]) -> str:
    if not escape[1]:
        return escape[2] or ""
    point = int(escape[1], 16)
    return chr(point) if 0 < point <= 0x10FFFF and not 0xD800 <= point <= 0xDFFF else "\ufffd"
