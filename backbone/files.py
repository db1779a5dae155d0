"""Reads a file that a config names."""

from pathlib import Path

from backbone.errors import EdgewardError
from backbone.units import format_size


def read_limited(path: Path, limit: int) -> bytes:
    try:
        if path.exists() and not path.is_file():
            raise EdgewardError(f"{path} is not a plain file; name the file itself")
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise EdgewardError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > limit:
        raise EdgewardError(f"{path} is over {format_size(limit)}, the limit for such a file")
    return data
