"""Reads a file that a config names."""

from pathlib import Path

from backbone.errors import EdgewardError
from backbone.units import format_size


def read_limited(path: Path, limit: int, kind: str = "file", mend: str = "") -> bytes:
    """`kind` and `mend` go into the errors for what is no plain file, and for one that is too large."""
    try:
        if path.exists() and not path.is_file():
            raise EdgewardError(f"{path} is not a plain file; name the {kind} itself")
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise EdgewardError(f"cannot read {path}: {error.strerror}") from error
    if len(data) > limit:
        over = f"{limit} bytes; {mend}" if mend else f"{format_size(limit)}, the limit for such a file"
        raise EdgewardError(f"{path} is over {over}")
    return data
