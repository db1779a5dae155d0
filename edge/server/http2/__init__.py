"""HTTP/2 toward clients (RFC 9113), in front of the same pipeline as HTTP/1.1.

A `connection` acts on the `frames` that arrive. `blocks` decompresses a request's fields, `requests` checks
them, and `heads` encodes a response's. The `multiplexer` makes each request a `Stream`, whose body
takes turns with the others in the `Outbox`. `uploads` sizes the windows of request bodies, `leftovers` ends
those that were answered early, and `budget` ends connections that only make work.
"""

from edge.server.http2.connection import Http2Connection

__all__ = ["Http2Connection"]
