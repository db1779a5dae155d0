"""CSV and TSV, as programs and spreadsheets save them."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import islice

from backbone.errors import EdgewardError
from controller.histories.dates import AmbiguousDate, day_comes_first, parse_time
from controller.histories.history import Collector

_DELIMITERS = ",\t;| "
_HEADINGS = {
    "user": [
        "user",
        "client",
        "customer",
        "visitor",
        "viewer",
        "subscriber",
        "account",
        "member",
        "session",
        "ip",
        "remoteaddr",
        "uid",
    ],
    "item": [
        "item",
        "movie",
        "film",
        "video",
        "title",
        "product",
        "content",
        "object",
        "asset",
        "url",
        "uri",
        "path",
        "page",
        "file",
        "vod",
    ],
    "time": [
        "timestamp",
        "datetime",
        "date",
        "time",
        "ts",
        "when",
        "createdat",
        "downloadedat",
        "watchedat",
        "viewedat",
        "eventtime",
    ],
    "size": ["size", "bytes", "bodybytessent", "length"],
}
_CLOCK = re.compile(r"\d\d?:\d\d(:\d\d(\.\d+)?)?( ?[AaPp][Mm])?")

Row = list[str]


@dataclass(frozen=True)
class Layout:
    """How a table is delimited, and which columns hold the user, the item, the time and the size."""

    delimiter: str
    # The number of the header's line, or 0.
    header_line: int
    header: Row
    user: int
    item: int
    # A date and a time of day may each have a column. With none, the rows are in order.
    time: tuple[int, ...]
    size: int | None

    def time_text(self, row: Row) -> str:
        return row[self.time[0]] if len(self.time) == 1 else " ".join(row[column] for column in self.time)


def rows_of(lines: Iterable[tuple[int, str]], delimiter: str) -> Iterator[tuple[int, Row]]:
    """A line is a row: a stray quote must not swallow the lines after it."""
    for number, line in lines:
        if '"' in line:
            cells = next(csv.reader([line.replace("\0", "")], delimiter=delimiter, skipinitialspace=True))
        else:
            cells = line.split(None if delimiter == " " else delimiter)
        if any(row := [cell.strip() for cell in cells]):
            yield number, row


def _delimiter(lines: list[tuple[int, str]]) -> str:
    if stated := re.fullmatch(r"sep=(.)", lines[0][1], re.IGNORECASE):
        return stated[1]

    def regularity(delimiter: str) -> tuple[bool, int, int]:
        widths = Counter(len(row) for _, row in rows_of(lines, delimiter) if len(row) > 1)
        width, rows = widths.most_common(1)[0] if widths else (0, 0)
        return delimiter != " " and 2 * rows > len(lines), rows, width if delimiter != "," else width - 1

    return max(_DELIMITERS, key=regularity)


def _plain(heading: str) -> str:
    return re.sub(r"[\W_]", "", heading.lower())


def _columns_headed(row: Row, role: str) -> list[int]:
    plain = [re.sub(r"(?<=..)(id|name|key|no|number|address|utc)$", "", _plain(cell)) for cell in row]
    return [
        column
        for word in _HEADINGS[role]
        for column, cell in enumerate(plain)
        if word in (cell, _plain(row[column]))
    ]


def _is_time(text: str) -> bool:
    try:
        return (
            parse_time(text, day_first=None) > 10**7 or not text.replace(".", "").replace(",", "").isdigit()
        )
    except AmbiguousDate:
        return True
    except ValueError:
        return False


def _holds(rows: list[Row], column: int, test: Callable[[str], object]) -> bool:
    return 2 * sum(column < len(row) and bool(test(row[column])) for row in rows) > len(rows)


def _named_columns(names: list[str], header: Row) -> list[int]:
    columns = []
    for name in names:
        if name.isdecimal() and int(name) > 0:
            columns.append(int(name) - 1)
        elif _plain(name) in (headings := list(map(_plain, header))):
            columns.append(headings.index(_plain(name)))
        else:
            raise EdgewardError(f"--columns: no column is headed {name!r}; the first row is {header[:12]}")
    return columns


def find_layout(lines: list[tuple[int, str]], columns: list[str]) -> Layout:
    """`columns` names or numbers the user, item and time, if the user has."""
    delimiter = _delimiter(lines)
    numbered = [(number, row) for number, row in rows_of(lines, delimiter) if sum(map(bool, row)) > 1]
    if not numbered:
        raise EdgewardError("this is neither an access log nor a table with a user and an item in each row")
    rows = [row for _, row in numbered]
    width = Counter(map(len, rows)).most_common(1)[0][0]
    dated = [column for column in range(width) if _holds(rows[1:] or rows, column, _is_time)]
    header_line, header = 0, list[str]()
    for number, row in islice(numbered, 10):
        if any(column < len(row) and _is_time(row[column]) for column in dated):
            break
        if _columns_headed(row, "user") and _columns_headed(row, "item"):
            header_line, header = number, row
            break
        if (
            len(row) >= width
            and not header
            and (dated or _plain(columns[0] if columns else "?") in map(_plain, row))
        ):
            header_line, header = number, row
    sizes = _columns_headed(header, "size")
    if columns:
        user, item, *time = _named_columns(columns, header or rows[0])
    elif (users := _columns_headed(header, "user")) and (items := _columns_headed(header, "item")):
        user, item, time = users[0], items[0], _columns_headed(header, "time") or dated[-1:]
        clocks = [column for column in time if _holds(rows[1:], column, _CLOCK.fullmatch)]
        time = [column for column in time if column not in clocks][:1] + clocks[:1]
    elif header:
        raise EdgewardError(
            f"cannot tell the user and the item among {header[:12]}; name them with --columns USER,ITEM,TIME"
        )
    else:
        filled = [column for column in range(width) if _holds(rows, column, bool)]
        time = [column for column in dated if len(filled) > 2][-1:]
        user, item, *_ = [*(column for column in filled if column not in time), 0, 1]
    return Layout(delimiter, header_line, header, user, item, tuple(time), sizes[0] if sizes else None)


def order_of_days(lines: Iterable[tuple[int, str]], layout: Layout) -> bool | None:
    """Whether the day comes first, by the first date that shows it."""
    rows = (row for _, row in rows_of(lines, layout.delimiter) if len(row) > max(layout.time))
    return next(
        (shown for row in rows if (shown := day_comes_first(layout.time_text(row))) is not None), None
    )


def collect(
    lines: Iterable[tuple[int, str]],
    layout: Layout,
    day_first: bool | None,
    into: Collector,
    name: Callable[[str], str],
) -> None:
    needed = max(layout.user, layout.item, *layout.time) + 1
    for number, row in rows_of(lines, layout.delimiter):
        if (
            number <= layout.header_line
            or row == layout.header
            or (number == 1 and row[0].lower().startswith("sep="))
        ):
            continue
        if len(row) < needed or not row[layout.user] or not row[layout.item]:
            into.skipped.note(
                number,
                f"expected a user in column {layout.user + 1} and an item in {layout.item + 1}, of {needed}",
            )
            continue
        try:
            time = parse_time(layout.time_text(row), day_first) if layout.time else float(number)
        except ValueError as error:
            into.skipped.note(number, f"{layout.time_text(row)[:40]!r}: {error}")
            continue
        size = row[layout.size] if layout.size is not None and layout.size < len(row) else ""
        into.add(
            row[layout.user],
            name(row[layout.item]),
            time,
            int(size) if size.isdecimal() and len(size) < 16 else 0,
        )
