import socket
import ssl

from edge.http.errors import UpstreamError

__all__ = ["ClosedUnanswered", "NotConnected", "OutOfDescriptors", "UpstreamError"]

NO_DESCRIPTORS = "the edge is out of file descriptors"


class NotConnected(UpstreamError):
    """No connection could be made.

    Nothing was sent, so any request may be tried elsewhere.
    """

    @classmethod
    def because(cls, cause: OSError) -> "NotConnected":
        if isinstance(cause, TimeoutError):
            return cls("connection_timeout", "the origin did not accept a connection in time", 504)
        if isinstance(cause, socket.gaierror):
            return cls("dns_error", "the origin's name does not resolve")
        if isinstance(cause, ssl.SSLCertVerificationError):
            return cls(
                "tls_certificate_error", f"the origin's certificate is not valid: {cause.verify_message}"
            )
        if isinstance(cause, ssl.SSLError):
            return cls("tls_protocol_error", f"TLS with the origin failed: {cause.reason}")
        if isinstance(cause, ConnectionRefusedError):
            return cls("connection_refused", "the origin refused the connection")
        return cls("destination_unavailable", "the origin cannot be reached")


class OutOfDescriptors(NotConnected):
    """The edge's own trouble, which says nothing about the server."""

    def __init__(self) -> None:
        super().__init__("connection_limit_reached", NO_DESCRIPTORS, 503)


class ClosedUnanswered(UpstreamError):
    """A kept-alive connection may have been closed just as the request went out."""

    def __init__(self) -> None:
        super().__init__("connection_terminated", "the origin closed the connection without answering")
