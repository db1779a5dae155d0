"""HTTP/1.1 as all members speak it.

Both proxies, the edge's and the origin's, read an answer by the same decisions: `slips` for its head, `framing` for
where it ends, and `chunks`. `requests` and `serving` let an ASGI app take whatever an edge passes on.
"""
