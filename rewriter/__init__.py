"""Points the objects that pages and stylesheets embed at edges, and changes no other byte.

A document is decoded as a browser would (`encoding`). `html` and `css` find its *references*: where each URL
stands and what it is used as. `Rewriter` resolves each one (`urls`) and *moves* it to an edge, unless that
could break the page: its `policy` forbids it, its code knows the `literal` URL, or the object is `personal`.
A stylesheet is read from an edge, so there a URL that stays is *pinned*: made absolute under the site's URL.
`responses` does this to whole HTTP responses and `streams` to pages that are still arriving, both without
I/O; `partial` is for HEAD and ranges, and `memory` counts what is held. `middleware`
applies those to an ASGI app.
"""

from rewriter.codings import narrow_accept_encoding
from rewriter.documents import MAX_DOCUMENT_BYTES, Rewriter
from rewriter.middleware import RewriteMiddleware
from rewriter.responses import (
    Response,
    is_rewritable,
    passed_headers,
    rewrite_response,
    upstream_request_headers,
    wants_original_stylesheet,
)
from rewriter.streams import StreamedPage, seconds_to_hold
from rewriter.urls import FINGERPRINT_PARAMETER

__all__ = [
    "FINGERPRINT_PARAMETER",
    "MAX_DOCUMENT_BYTES",
    "Response",
    "RewriteMiddleware",
    "Rewriter",
    "StreamedPage",
    "is_rewritable",
    "narrow_accept_encoding",
    "passed_headers",
    "rewrite_response",
    "seconds_to_hold",
    "upstream_request_headers",
    "wants_original_stylesheet",
]
