"""The client's side: sockets, framing, limits and timeouts. It knows nothing of caching."""
