"""Reading a history named on the command line."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

if TYPE_CHECKING:
    from controller.histories.history import History

Columns = Annotated[
    str | None,
    Option(metavar="USER,ITEM,TIME", help="A table's columns, by heading or number, if they are not found."),
]
DayFirst = Annotated[bool | None, Option("--day-first/--month-first", help="For dates such as 01/02/2024.")]


def read_history(
    path: Path, columns: str | None, day_first: bool | None, by_title: bool = False
) -> "History":
    """Says on standard error what it could not read."""
    from backbone.prefetching.titles import title_of
    from controller.histories.loading import describe, load_history

    history = load_history(path, columns, day_first, title_of if by_title else str)
    if lines := describe(history.skipped):
        print("\n  ".join([f"{path}: {lines[0]}", *lines[1:]]), file=sys.stderr)
    return history


def printable(text: str) -> str:
    """Names come from the file, and must not steer the terminal."""
    return text if text.isprintable() else repr(text)[1:-1]
