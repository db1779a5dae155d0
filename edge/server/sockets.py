"""What asyncio's transports do not offer."""

import asyncio
import contextlib
import fcntl
import socket
import struct
import termios
from typing import NamedTuple


def unsent_bytes(transport: asyncio.Transport) -> int:
    """Counts the kernel's queue too: a slow client can read for minutes before the process sees progress."""
    queued = 0
    with contextlib.suppress(OSError, AttributeError, ValueError):
        descriptor = transport.get_extra_info("socket").fileno()
        (queued,) = struct.unpack("i", fcntl.ioctl(descriptor, termios.TIOCOUTQ, b"\0\0\0\0"))
    return transport.get_write_buffer_size() + queued


def send_room(transport: asyncio.Transport) -> int:
    """About what the kernel takes at once. It grows the buffer on fast paths, and spends some on its own books."""
    try:
        return (
            int(transport.get_extra_info("socket").getsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF)) * 3 // 4
        )
    except (OSError, AttributeError):
        return 0


def reset(transport: asyncio.Transport) -> None:
    """Closes so that the client sees an error, not an end."""
    with contextlib.suppress(OSError, AttributeError):
        transport.get_extra_info("socket").setsockopt(
            socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0)
        )
    transport.abort()


def remote_address(transport: asyncio.BaseTransport) -> str:
    peer = transport.get_extra_info("peername")
    return str(peer[0]).removeprefix("::ffff:") if isinstance(peer, tuple) else "127.0.0.1"


class TcpInfo(NamedTuple):
    """What the kernel has measured of the path to a client."""

    remote: str
    rtt_ms: float
    # Segments.
    sent: int
    resent: int


# Of Linux's struct tcp_info: total_retrans, segs_out and min_rtt. The least round trip leaves out queueing.
_TCP_INFO = struct.Struct("=100xI32xI8xI")


def tcp_info(transport: asyncio.BaseTransport) -> TcpInfo | None:
    try:
        data = transport.get_extra_info("socket").getsockopt(
            socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size
        )
        resent, sent, rtt = _TCP_INFO.unpack(data)
    except (OSError, AttributeError, struct.error):
        return None
    return TcpInfo(remote_address(transport), rtt / 1000, sent, resent) if sent and rtt < 2**31 else None
