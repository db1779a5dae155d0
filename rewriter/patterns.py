"""Path patterns, as users write them in `include`, `exclude` and rules."""

import re
from collections.abc import Iterable
from fnmatch import translate
from urllib.parse import unquote


class PathPatterns:
    """Shell-style patterns over a whole URL path. `*` crosses slashes: `*.png`, `/static/*`."""

    def __init__(self, patterns: Iterable[str], any_case: bool = False) -> None:
        choices = "|".join(translate(unquote(pattern)) for pattern in patterns)
        self._regex = re.compile(choices, re.IGNORECASE if any_case else 0) if choices else None

    def __bool__(self) -> bool:
        return self._regex is not None

    def match(self, target: str) -> bool:
        """Whether any pattern matches the decoded path of `target`; the query plays no part."""
        return self._regex is not None and self._regex.match(unquote(target.partition("?")[0])) is not None
