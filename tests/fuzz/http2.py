"""HTTP/2 framing: whatever arrives, in whatever pieces, nothing raises and only whole frames go out."""

import asyncio

import hpack

from backbone.config import parse_config
from edge.node import Node
from edge.server.http2 import Http2Connection, frames

_REQUEST = [
    (":method", "POST"),
    (":scheme", "https"),
    (":authority", "other.test"),
    (":path", "/"),
    ("cookie", "a"),
]
_BLOCK = hpack.Encoder().encode(_REQUEST)
SEEDS = [
    b"\x07"
    + frames.settings({frames.INITIAL_WINDOW: 10})
    + frames.header_frames(1, _BLOCK, 0)
    + frames.frame(0, 1, 1, b"x"),
    b"\xff"
    + frames.frame(1, 0, 3, _BLOCK[:5])
    + frames.frame(9, 4, 3, _BLOCK[5:])
    + frames.number_frame(3, 3, 8),
    b"\x20"
    + frames.frame(6, 0, 0, bytes(8))
    + frames.number_frame(8, 0, 9)
    + frames.frame(2, 0, 5, bytes(5))
    + frames.goaway(0),
    b"\x40"
    + frames.header_frames(
        1, hpack.Encoder().encode([*_REQUEST[:2], (":authority", "a.test"), (":path", "/")]), 0
    ),
]
# Its forwarder is closed, so no request leaves the process.
_node = Node(
    parse_config(
        {"sites": {"a.test": {"origin": "http://127.0.0.1:1"}}, "edges": {"e": {"address": "127.0.0.1:2"}}}
    ),
    "e",
)
_node.forwarder.close()
_loop = asyncio.new_event_loop()


class _Transport(asyncio.Transport):
    def __init__(self):
        super().__init__()
        self.sent = b""

    def write(self, data):
        self.sent += data

    def _ignore(self, *_):
        return False

    def get_write_buffer_size(self):
        return 0

    is_closing = can_write_eof = close = pause_reading = resume_reading = set_write_buffer_limits = _ignore


async def _converse(data):
    transport, connection, size = (
        _Transport(),
        Http2Connection(_node.service, remote="127.0.0.1"),
        data[0] + 1,
    )
    connection.connection_made(transport)
    connection.data_received(frames.PREFACE + frames.settings({}))
    for start in range(1, len(data), size):
        connection.data_received(data[start : start + size])
    await asyncio.sleep(0)
    connection.connection_lost(None)
    at = 0
    while at < len(transport.sent):
        at += 9 + int.from_bytes(transport.sent[at : at + 3])
    assert (at, _node.pipeline.in_flight, _node.service.connections) == (len(transport.sent), 0, set())


def check(data):
    failures = []
    _loop.set_exception_handler(lambda _, context: failures.append(context))
    if data:
        _loop.run_until_complete(_converse(data))
    assert not failures, failures
