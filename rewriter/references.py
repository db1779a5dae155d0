"""What the HTML and CSS readers report."""

from enum import Enum, auto
from typing import NamedTuple


class Use(Enum):
    """What a browser does with an embedded URL."""

    IMAGE = auto()
    FONT = auto()
    MEDIA = auto()
    SCRIPT = auto()
    STYLE = auto()
    SAME_ORIGIN = auto()
    """Browsers refuse it, or treat it differently, from another origin."""


class Reference(NamedTuple):
    """One URL in a document: where it stands, what it is for, and how it must be escaped there."""

    start: int
    end: int
    url: str
    """Free of the document's escapes."""
    use: Use
    in_css: bool = False
    in_variable: bool = False
    """In a CSS custom property, where it resolves against whichever stylesheet uses the property."""
    quote: str | None = None
    """Inside markup: the quote around the attribute's value, or "" for none."""
    preload: bool = False
    is_resource: bool = False
    """Named by a `script` or `link` element, which frameworks manage."""
    tracked: bool = False
    """Its element is marked for code that compares its URL."""
    obstacle: str | None = None
    """Why it must stay, if the site's owner should be told."""

    def spell(self, url: str) -> str:
        """Escapes a serialised URL, which has no space, `"`, `<` or `>`, for this place."""
        if self.in_css:
            for special in "\\'()":
                url = url.replace(special, "\\" + special)
        if self.quote is not None:
            url = url.replace("&", "&amp;")
            if self.quote != '"':
                url = url.replace("'", "&#39;")
        return url
