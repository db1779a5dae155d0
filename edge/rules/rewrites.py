"""Between a public URL and the one that `rewrite` makes of it for the origin."""

from backbone.naming.captures import Template
from backbone.urls.paths import stays_in
from edge.http.errors import Refusal
from edge.http.headers import Headers


def rewritten(template: Template, target: bytes) -> bytes:
    result = template.fill(target)
    if result is None or not stays_in(template.fixed_start.rpartition(b"/")[0] + b"/", result):
        raise Refusal(400, "the path would leave the folder that it is rewritten to")
    return result


def with_public_folder(response: Headers, template: Template, target: bytes) -> Headers:
    """An origin that adds a slash to the rewritten path means the public one with a slash."""
    if (location := response.get(b"location")) is None:
        return response
    named, mark, query = location.partition(b"?")
    path = target.partition(b"?")[0]
    if named != rewritten(template, target).partition(b"?")[0] + b"/" or path.startswith((b"//", b"/\\")):
        return response
    return Headers([*response.without({b"location"}), (b"Location", path + b"/" + mark + query)])
