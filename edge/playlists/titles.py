"""Carries a title's signature into those of a manifest's URLs that would lose it."""

import re

from backbone.urls.signing import Title


def with_signature(manifest: bytes, title: Title, host: bytes, base: bytes) -> bytes:
    """Relative URLs keep it by themselves. `base` is what stands before the site's paths where the client asked."""
    own = rb"(?:https?:)?//%b(?::[0-9]+)?" % re.escape(host.partition(b":")[0])
    # A URL starts a line of HLS, an attribute's value, or an element of DASH.
    starts = re.compile(
        rb"""(^[ \t]*|["']|>\s*)(?i:%b)?(?=%b)""" % (own, re.escape(title.folder)), re.MULTILINE
    )
    return starts.sub(lambda match: match[1] + base + title.segment, manifest)
