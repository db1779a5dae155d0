"""When a client gets something else than the redirect or error that the origin sent."""

import re
from typing import Final
from urllib.parse import urljoin

from backbone.urls.rules import split_key
from edge.context import RequestContext
from edge.http.directives import response_directives
from edge.http.errors import Redirect
from edge.http.headers import Headers
from edge.routing import Route
from edge.sites import ErrorPage

_HAS_HOST: Final = re.compile(rb"[A-Za-z][A-Za-z0-9+.-]*:|//")
# A program that is sent JSON or the like needs it more than a page.
_FOR_PEOPLE: Final = (b"", b"text/html", b"text/plain", b"application/xhtml+xml")


def within_site(location: bytes, route: Route) -> bytes:
    """On a serial hostname, a path starts with the site's name."""
    if _HAS_HOST.match(location):
        return location
    resolved = urljoin("http://_" + route.target.decode("latin-1"), location.decode("latin-1"))
    return b"/" + route.host + resolved.removeprefix("http://_").encode("latin-1")


def may_want_credentials(status: int, headers: Headers) -> bool:
    """Whether the answer could have been another with the visitor's cookies, as a redirect to a login would."""
    if status in (401, 403):
        return True
    if status not in (301, 302, 303, 307, 308):
        return False
    said, varies = response_directives(headers), headers.tokens(b"vary")
    if said.private or said.no_store or said.no_cache or b"set-cookie" in headers:
        return True
    if b"cookie" in varies or b"authorization" in varies:
        return True
    return status not in (301, 308) and not (
        said.public or said.max_age or said.s_maxage or b"expires" in headers
    )


def to_own_hostname(context: RequestContext) -> Redirect:
    """From a serial hostname to where the browser sends its cookies."""
    return Redirect(307, context.route.site.url + split_key(context.request.target)[1])


def page_in_place_of(context: RequestContext, status: int, headers: Headers) -> ErrorPage | None:
    page = context.route.site.error_page(status)
    return page if page is not None and headers.media_type in _FOR_PEOPLE else None


def describing(page: ErrorPage, headers: Headers) -> Headers:
    """Cookies, `Retry-After` and the like stay."""
    kept = [
        (name, value)
        for name, value in headers.without(
            {b"etag", b"last-modified", b"accept-ranges", b"digest", b"repr-digest"}
        )
        if not name.lower().startswith(b"content-") or name.lower() == b"content-range"
    ]
    return Headers([*kept, (b"Content-Type", page.media_type)])
