"""Rewrites whole HTTP responses. Pure functions, for any server or proxy.

Send `upstream_request_headers` upstream. If the answer `is_rewritable`, collect its body for
`rewrite_response`; otherwise stream it under `passed_headers`. `request` is always the client's own headers.
"""

import gzip
import re
from hashlib import blake2b
from typing import NamedTuple

from backbone.naming.names import SERIAL_FIELD
from rewriter.codings import DECODABLE, GZIP_LEVEL, accepts_gzip, coding_of, decode, narrow_accept_encoding
from rewriter.documents import MAX_DOCUMENT_BYTES, Rewriter
from rewriter.headers import HeaderList, Headers, field, media_type, members, varying_on, without
from rewriter.log import explain

_STATUSES = frozenset({200, 203, 404, 410})
_ABOUT_THE_OLD_BYTES = frozenset(
    b"accept-ranges content-digest content-encoding content-length content-md5 digest etag repr-digest "
    b"transfer-encoding".split()
)
_ENTITY_TAG = re.compile(r'(?:W/)?"[^"]*"')
_OUR_TAG = re.compile(r'(?:W/)?"(.*)-ew([sw])([0-9a-f]{12})"')
_WHOLE_PAGE = re.compile(rb"<(?:!doctype|html|head)[\s>]", re.IGNORECASE)


class Response(NamedTuple):
    """A whole HTTP response, with its body in memory."""

    status: int
    headers: HeaderList
    body: bytes


def upstream_request_headers(rewriter: Rewriter, request: Headers) -> HeaderList:
    """Asks only for codings that can be decoded, and turns our entity tags back into upstream's."""
    headers = list(request)
    if offered := field(request, b"accept-encoding"):
        narrowed = narrow_accept_encoding(offered).encode("latin-1")
        headers = [*without(headers, {b"accept-encoding"}), (b"accept-encoding", narrowed)]
    tags = _held_tags(request)
    if any(map(_OUR_TAG.fullmatch, tags)):
        # The date must go: it would validate a copy that was rewritten under other settings.
        headers = without(headers, {b"if-none-match", b"if-modified-since"})
        if restored := ", ".join(filter(None, (_upstream_tag(rewriter, tag) for tag in tags))):
            headers.append((b"if-none-match", restored.encode("latin-1")))
    return headers


def is_rewritable(
    status: int, headers: Headers, request: Headers = (), max_bytes: int = MAX_DOCUMENT_BYTES
) -> bool:
    """Whether the body is worth collecting for `rewrite_response`."""
    length = field(headers, b"content-length")
    return (
        status in _STATUSES
        and media_type(headers) in ("text/html", "text/css")
        and coding_of(headers) in ("identity", *DECODABLE)
        and "no-transform" not in members(headers, b"cache-control")
        and not field(headers, b"content-disposition").lower().startswith("attachment")
        and not (length.isdecimal() and (len(length) > 18 or int(length) > max_bytes))
        and not _is_direct_stylesheet(headers, request)
    )


def passed_headers(rewriter: Rewriter, status: int, headers: Headers, request: Headers) -> HeaderList:
    """The headers of a response that is not rewritten. A 304 names the rewritten copy that it validates."""
    if status == 304:
        current = field(headers, b"etag").removeprefix("W/")
        for tag in _held_tags(request):
            restored = _upstream_tag(rewriter, tag)
            if restored not in (None, tag) and current in ("", str(restored).removeprefix("W/")):
                return [*without(headers, _ABOUT_THE_OLD_BYTES), (b"etag", tag.encode("latin-1"))]
    elif _is_direct_stylesheet(headers, request):
        return varying_on(headers, SERIAL_FIELD)
    return list(headers)


def rewrite_response(
    rewriter: Rewriter,
    url: str,
    response: Response,
    request: Headers = (),
    *,
    method: str = "GET",
    max_bytes: int = MAX_DOCUMENT_BYTES,
) -> Response:
    """The response with its URLs moved, a 304 if the client holds that already, or else `response` itself."""
    status, headers, body = response
    if not is_rewritable(status, headers, request, max_bytes):
        return response
    coding = coding_of(headers)
    try:
        plain = decode(body, coding, max_bytes)
    except ValueError as error:
        explain(url, f"not rewritten: {error}")
        return response
    if media_type(headers) == "text/css":
        body = rewriter.css(plain, url, headers)
    else:
        body = plain if is_fragment(plain, request) else rewriter.html(plain, url, headers, request=request)
    if body == plain:
        return response

    headers = rewritten_headers(rewriter, headers, body)
    if tag := field(headers, b"etag"):
        held = [each.removeprefix("W/") for each in _held_tags(request)]
        if status == 200 and method in ("GET", "HEAD") and tag.removeprefix("W/") in held:
            return Response(304, headers, b"")
    if coding != "identity" and accepts_gzip(field(request, b"accept-encoding")):
        body = gzip.compress(body, compresslevel=GZIP_LEVEL, mtime=0)
        headers.append((b"content-encoding", b"gzip"))
    return Response(status, [*headers, (b"content-length", b"%d" % len(body))], body)


def rewritten_headers(rewriter: Rewriter, upstream: Headers, body: bytes | None) -> HeaderList:
    """Those of a rewritten document, but for its length and coding. `body` is None while it is not complete."""
    headers = without(upstream, _ABOUT_THE_OLD_BYTES)
    if media_type(headers) == "text/css":
        headers = varying_on(headers, SERIAL_FIELD)
    if rewriter.fingerprint:
        headers = without(headers, {b"last-modified"})
    if coding_of(upstream) != "identity":
        headers = varying_on(headers, "Accept-Encoding")
    if tag := _rewritten_tag(rewriter, field(upstream, b"etag"), body):
        headers.append((b"etag", tag.encode("latin-1")))
    return headers


def wants_original_stylesheet(request: Headers) -> bool:
    """Whether a stylesheet is being asked for under the site's own name, directly or through a CDN.

    A browser does so only if its page had to leave the stylesheet there. The reason, such as `integrity` or
    the page's policy, forbids rewriting the stylesheet too.
    """
    if field(request, SERIAL_FIELD.lower().encode()):
        return False
    return field(request, b"accept").startswith("text/css") or bool(field(request, b"cdn-loop"))


def _is_direct_stylesheet(headers: Headers, request: Headers) -> bool:
    return media_type(headers) == "text/css" and wants_original_stylesheet(request)


def is_fragment(body: bytes, request: Headers) -> bool:
    """Markup that a script fetches lands in another page, whose base URL and policy are unknown."""
    by_script = field(request, b"sec-fetch-dest") == "empty" or any(
        field(request, name) for name in (b"hx-request", b"x-requested-with")
    )
    return by_script and not _WHOLE_PAGE.search(body, 0, 1024)


def _held_tags(request: Headers) -> list[str]:
    return _ENTITY_TAG.findall(field(request, b"if-none-match"))


def _rewritten_tag(rewriter: Rewriter, upstream: str, body: bytes | None) -> str | None:
    if rewriter.fingerprint:
        # The result changes when an embedded file does, which upstream's validators cannot show.
        if body is None:
            return None
        return f'W/"{blake2b(body, digest_size=12).hexdigest()}-ews{rewriter.signature}"'
    if not _ENTITY_TAG.fullmatch(upstream):
        return None
    strength = "w" if upstream.startswith("W/") else "s"
    return f'W/{upstream.removeprefix("W/")[:-1]}-ew{strength}{rewriter.signature}"'


def _upstream_tag(rewriter: Rewriter, tag: str) -> str | None:
    """The tag as upstream knows it, or None if upstream cannot vouch for that copy."""
    ours = _OUR_TAG.fullmatch(tag)
    if ours is None:
        return tag
    if rewriter.fingerprint or ours[3] != rewriter.signature:
        return None
    return f'{"W/" if ours[2] == "w" else ""}"{ours[1]}"'
