"""Asking someone else: `forwarder` picks among `peers` and `origins`, and `pool` lends a `connection`.

The client is the edge's own, on httptools, because a proxy must pass on exactly the bytes that it got.
General clients re-encode header values and URLs, and cost more than all the rest of a miss.
"""
