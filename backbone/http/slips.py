"""Reads a response's head that is not valid HTTP, where it has only one possible reading.

An edge comes here only with what its strict scanner refuses. The result is valid, so nothing downstream has to guess.
"""

import re
from typing import Final

from backbone.http.fields import Line

# Browsers skip a little before the first line, such as a byte-order mark.
_START: Final = re.compile(rb"(?:\xef\xbb\xbf)?[ \t\r\n]*+")
_STATUS_LINE: Final = re.compile(rb"HTTP/([0-9])(?:\.([0-9]))?[ \t]++([0-9]{3})(?![0-9])(.*)", re.IGNORECASE)
_END: Final = re.compile(rb"\n\r*+\n")
_NAME: Final = re.compile(rb"[A-Za-z0-9!#$%&'*+.^_`|~-]+")
_CONTROLS: Final = re.compile(rb"[\x00-\x08\x0b-\x1f\x7f]")
# To leave one of these out could change where the body ends, or who may have it.
_DECISIVE: Final = re.compile(
    rb"[^a-z]*+(content-length|content-encoding|transfer-encoding|cache-control|set-cookie|vary)\b",
    re.IGNORECASE,
)
_MORE_FIELDS: Final = re.compile(rb"(?:[^\r]*+\r\n)??[A-Za-z][A-Za-z0-9-]*+: [^\r\n]*+\r\n")


def check_start(data: bytes) -> None:
    """Raises ValueError if no head can come of it."""
    start = data.removeprefix(b"\xef\xbb\xbf").lstrip(b" \t\r\n")[:5]
    if not (b"HTTP/".startswith(start.upper()) or b"\xef\xbb\xbf".startswith(data)):
        raise ValueError("it does not start with HTTP/")


def read_sloppy_head(data: bytes, limit: int) -> tuple[bytes, int, bytes, list[Line], int] | None:
    """The version, status, reason, fields and size, or None if no head ends within `limit`.

    The ValueError names what is ambiguous.
    """
    check_start(data)
    start = skipped.end() if (skipped := _START.match(data)) else 0
    if (end := _END.search(data, start, limit)) is None:
        return None
    written = data[start : end.start()].split(b"\n")
    is_cut_early = written[0].endswith(b"\r") and not data.endswith(b"\r\n\r\n", 0, end.end())
    if is_cut_early and _MORE_FIELDS.match(data, end.end(), end.end() + limit):
        raise ValueError("a header has an empty line in it, which would make the others part of the body")
    first, *rest = [_cleaned(line) for line in written]
    if (status := _STATUS_LINE.fullmatch(first)) is None:
        raise ValueError("its first line has no version and status")
    major, minor = status[1], status[2] or b"0"
    version = b"1.1" if major == b"1" and minor > b"1" else major + b"." + minor
    return version, int(status[3]), status[4].strip(), _fields(rest), end.end()


def _cleaned(line: bytes) -> bytes:
    line = line.rstrip(b"\r")
    if b"\0" in line:
        raise ValueError("a header has a NUL in it, where some readers stop")
    if b"\r" in line:
        raise ValueError("a header has a bare CR in it, which some readers take for the end of the line")
    return _CONTROLS.sub(b" ", line)


def _fields(lines: list[bytes]) -> list[Line]:
    """RFC 9112 §5.1, §5.2. A line that is no field is left out, as browsers do."""
    fields: list[Line] = []
    goes_on = False
    for line in lines:
        name, colon, value = line.partition(b":")
        decisive = _DECISIVE.match(line)
        if line.startswith((b" ", b"\t")) and goes_on:
            if decisive and name.strip().lower() == decisive[1].lower() and colon:
                raise ValueError(
                    f"{decisive[1].decode()} is indented, and may be part of the header before it"
                )
            fields[-1] = (fields[-1][0], b" ".join([fields[-1][1], line.strip()]).strip())
            continue
        name = name.rstrip(b" \t")
        goes_on = bool(colon) and _NAME.fullmatch(name) is not None
        if goes_on:
            fields.append((name, value.strip(b" \t")))
        elif decisive:
            raise ValueError(f"its {decisive[1].decode()} line is not a name, a colon and a value")
    return fields
