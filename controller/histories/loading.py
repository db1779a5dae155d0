"""Opens a history, whatever its kind, encoding and compression."""

import codecs
import gzip
import io
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from pathlib import Path

from backbone.errors import EdgewardError
from controller.histories import logs, tables
from controller.histories.dates import AmbiguousDate
from controller.histories.history import Collector, History, Skipped

MAX_LINE = 65_536
MAX_LINES = 50_000_000
_SAMPLE_LINES = 200


def _as_western(error: UnicodeError) -> tuple[str, int]:
    """Names only need to be told apart, so bytes that are not UTF-8 are never refused."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("western", _as_western)


def _encoding(start: bytes) -> str:
    if start.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        raise EdgewardError("this is a spreadsheet or an archive; save the sheet as CSV")
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if start.count(0) > len(start) // 4:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    return "utf-8-sig"


def _lines(path: Path, skipped: Skipped) -> Iterator[tuple[int, str]]:
    """Those that are not blank or comments, with their numbers."""
    with path.open("rb") as raw:
        data = io.BufferedReader(gzip.GzipFile(fileobj=raw)) if raw.peek(2)[:2] == b"\x1f\x8b" else raw
        text = io.TextIOWrapper(data, _encoding(data.peek(64)[:64]), "western")
        for number, line in enumerate(iter(partial(text.readline, MAX_LINE), ""), start=1):
            if number > MAX_LINES:
                raise EdgewardError(f"it has more than {MAX_LINES:,} lines; use the latest part")
            if len(line) == MAX_LINE:
                skipped.note(number, f"longer than {MAX_LINE:,} characters")
                while line and not line.endswith("\n"):
                    line = text.readline(MAX_LINE)
            elif (line := line.strip(" \n\ufeff\x1a")) and not line.startswith("# ") and not line.isspace():
                yield number, line


def load_history(
    path: Path, columns: str | None = None, day_first: bool | None = None, name: Callable[[str], str] = str
) -> History:
    """`name` turns what a row asked for into the item that it counts as."""
    try:
        if path.exists() and not path.is_file():
            raise EdgewardError("this is not a plain file")
        return _load(path, [each.strip() for each in columns.split(",")] if columns else [], day_first, name)
    except EdgewardError as error:
        raise EdgewardError(f"{path}: {error}") from None
    except (OSError, EOFError, zlib.error) as error:
        raise EdgewardError(
            f"{path}: cannot read the file: {getattr(error, 'strerror', None) or error}"
        ) from None


def _load(path: Path, columns: list[str], day_first: bool | None, name: Callable[[str], str]) -> History:
    if len(columns) not in (0, 2, 3, 4):
        raise EdgewardError("--columns takes USER,ITEM or USER,ITEM,TIME, as headings or numbers from 1")
    if not (sample := list(islice(_lines(path, Skipped()), _SAMPLE_LINES))):
        raise EdgewardError("the file is empty")
    found = Collector()
    if read := logs.reader_for([line for _, line in sample]):
        logs.collect(_lines(path, found.skipped), read, found, name)
    else:
        layout = tables.find_layout(sample, columns)
        try:
            tables.collect(_lines(path, found.skipped), layout, day_first, found, name)
        except AmbiguousDate:
            if (day_first := tables.order_of_days(_lines(path, Skipped()), layout)) is None:
                raise
            return _load(path, columns, day_first, name)
    if not len(found):
        raise EdgewardError("\n  ".join(["no line gives a request for content", *describe(found.skipped)]))
    return found.history(in_order=read is not None)


def describe(skipped: Skipped) -> list[str]:
    lines = [f"{skipped.unreadable:,} lines could not be read"] if skipped.unreadable else []
    return lines + [f"line {number}: {why}" for number, why in skipped.examples]
