"""What asyncio's transports do not offer."""

import asyncio
import contextlib
import fcntl
import socket
import struct
import termios


def unsent_bytes(transport: asyncio.Transport) -> int:
    """Counts the kernel's queue too: a slow client can read for minutes before the process sees progress."""
    queued = 0
    with contextlib.suppress(OSError, AttributeError, ValueError):
        descriptor = transport.get_extra_info("socket").fileno()
        (queued,) = struct.unpack("i", fcntl.ioctl(descriptor, termios.TIOCOUTQ, b"\0\0\0\0"))
    return transport.get_write_buffer_size() + queued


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
