"""`edgeward rewrite`: shows what the rewriter makes of one page or stylesheet."""

import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated
from urllib.parse import urlsplit

import typer

from backbone.errors import EdgewardError
from backbone.naming.names import DEFAULT_DOMAIN, DEFAULT_SERIALS, EdgeHosts


class DocumentType(StrEnum):
    """Whether the input is read as a page or as a stylesheet."""

    HTML = "html"
    CSS = "css"


def rewrite(
    file: Annotated[str, typer.Argument(metavar="FILE", help="A page or stylesheet; - for standard input.")],
    url: Annotated[str, typer.Option(metavar="PAGE_URL", help="Where browsers get this file.")],
    domain: Annotated[str, typer.Option(help="Objects are served from aN.g.DOMAIN.")] = DEFAULT_DOMAIN,
    site: Annotated[str | None, typer.Option(help="The site's name. Default: the URL's host.")] = None,
    serials: Annotated[int, typer.Option(help="How many hostnames to spread over.")] = DEFAULT_SERIALS,
    include: Annotated[
        list[str] | None, typer.Option(metavar="PATTERN", help="Move only such paths. Repeatable.")
    ] = None,
    exclude: Annotated[
        list[str] | None, typer.Option(metavar="PATTERN", help="Never move such paths. Repeatable.")
    ] = None,
    scheme: Annotated[str | None, typer.Option(help="The edges' scheme. Default: the URL's.")] = None,
    port: Annotated[int | None, typer.Option(help="The edges' port. Default: the scheme's.")] = None,
    document_type: Annotated[
        DocumentType | None,
        typer.Option("--type", case_sensitive=False, help="Default: css if FILE or the URL ends in .css."),
    ] = None,
    charset: Annotated[str | None, typer.Option(help="The charset that the server would declare.")] = None,
) -> None:
    """Print a page or stylesheet with its objects' URLs pointing at edges."""
    import webencodings

    from rewriter import MAX_DOCUMENT_BYTES, Rewriter
    from rewriter.urls import resolve

    page = resolve(url, url)
    if page is None:
        raise EdgewardError(f"--url {url!r} is not a page's URL; write one such as https://example.com/")
    if charset and not (charset.isascii() and webencodings.lookup(charset)):
        raise EdgewardError(f"browsers know no charset {charset!r}; use one such as utf-8 or windows-1252")
    parts = urlsplit(page.origin + page.target)
    if site is None and page.authority.startswith("["):
        raise EdgewardError("an IPv6 address cannot name a site; add --site example.com")
    rewriter = Rewriter(
        site or parts.hostname or "",
        EdgeHosts(domain, (scheme or page.scheme).lower(), port),
        serials=serials,
        include=include or (),
        exclude=exclude or (),
    )
    body = _read(file, MAX_DOCUMENT_BYTES)
    if document_type is None:
        is_css = any(name.lower().endswith(".css") for name in (file, parts.path))
        document_type = DocumentType.CSS if is_css else DocumentType.HTML
    headers = [(b"content-type", f"text/{document_type}; charset={charset}".encode())] if charset else []
    convert = rewriter.css if document_type is DocumentType.CSS else rewriter.html
    sys.stdout.buffer.write(convert(body, url, headers))
    sys.stdout.buffer.flush()


def _read(file: str, limit: int) -> bytes:
    name = "standard input" if file == "-" else file
    try:
        if file == "-":
            body = sys.stdin.buffer.read(limit + 1)
        else:
            with Path(file).open("rb") as stream:
                body = stream.read(limit + 1)
    except OSError as error:
        raise EdgewardError(f"cannot read {name}: {error.strerror}") from None
    if len(body) > limit:
        raise EdgewardError(f"{name} is over {limit // 2**20} MiB, the limit for a document")
    return body
