"""The syntax of HTTP fields (RFC 9110), as pure functions on bytes."""
