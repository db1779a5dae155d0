"""HTTP/2 clients: one on the h2 package, which checks all that it gets, and one that sends any frame."""

import asyncio
import struct
from collections import defaultdict

import h2.config
import h2.connection
import h2.events
import hpack

from edge.server.http2.frames import PREFACE
from tests.support.edges import SITE
from tests.support.http import Reply


def request_fields(path="/", extra=(), method="GET", host=SITE):
    return [(":method", method), (":scheme", "https"), (":authority", host), (":path", path), *extra]


def frame(kind, flags, stream_id, payload=b""):
    return struct.pack(">IBI", len(payload) << 8 | kind, flags, stream_id) + payload


class Http2Client:
    """It does not check what it sends. Streams in `stalled` get no window updates of their own."""

    def __init__(self, reader, writer):
        self.reader, self.writer = reader, writer
        self.h2 = h2.connection.H2Connection(
            h2.config.H2Configuration(validate_outbound_headers=False, normalize_outbound_headers=False)
        )
        self.h2.initiate_connection()
        self.replies, self.resets, self.interim = {}, {}, []
        self.hints = []
        self.ended, self.stalled = set(), set()

    def flush(self):
        self.writer.write(self.h2.data_to_send())

    def send(self, *arguments, end=True, fields=None, **options):
        stream_id = self.h2.get_next_available_stream_id()
        self.h2.send_headers(stream_id, fields or request_fields(*arguments, **options), end_stream=end)
        return stream_id

    async def upload(self, stream_id, body, end=True):
        for start in range(0, len(body), 16384):
            await self.until(lambda: self.h2.local_flow_control_window(stream_id) >= 16384)
            self.h2.send_data(stream_id, body[start : start + 16384])
        if end:
            self.h2.end_stream(stream_id)

    async def until(self, condition):
        self.flush()
        while not condition():
            data = await asyncio.wait_for(self.reader.read(1 << 18), 10)
            assert data, "the edge closed the connection"
            for event in self.h2.receive_data(data):
                self._note(event)
            self.flush()

    def _note(self, event):
        if isinstance(event, h2.events.ResponseReceived):
            self.replies[event.stream_id] = Reply(event.headers[1:], status=int(event.headers[0][1]))
        elif isinstance(event, h2.events.InformationalResponseReceived):
            self.interim.append(int(event.headers[0][1]))
            self.hints += [value.decode() for name, value in event.headers if name == b"link"]
        elif isinstance(event, h2.events.DataReceived):
            self.replies[event.stream_id].body += event.data
            if event.stream_id not in self.stalled:
                self.h2.acknowledge_received_data(event.flow_controlled_length, event.stream_id)
            elif event.data:
                self.h2.increment_flow_control_window(len(event.data))
        elif isinstance(event, h2.events.StreamEnded):
            self.ended.add(event.stream_id)
        elif isinstance(event, h2.events.StreamReset):
            self.resets[event.stream_id] = event.error_code

    async def reply(self, stream_id):
        """None if the stream was reset before its end."""
        await self.until(lambda: stream_id in self.ended or stream_id in self.resets)
        return self.replies[stream_id] if stream_id in self.ended else None

    async def get(self, *arguments, **options):
        return await self.reply(self.send(*arguments, **options))


class RawClient:
    def __init__(self, reader, writer):
        self.reader, self.writer = reader, writer
        self.encode = hpack.Encoder().encode
        self.seen = defaultdict(list)
        writer.write(PREFACE + frame(4, 0, 0))

    def request(self, stream_id, *arguments, **options):
        return frame(1, 5, stream_id, self.encode(request_fields(*arguments, **options)))

    async def next(self, kind):
        """The payload of the next frame of this type."""
        async with asyncio.timeout(10):
            while True:
                word, _, stream_id = struct.unpack(">IBI", await self.reader.readexactly(9))
                payload = await self.reader.readexactly(word >> 8)
                self.seen[word & 0xFF].append((stream_id, payload))
                if word & 0xFF == kind:
                    return payload

    async def goaway(self):
        """The last stream and the error code."""
        return struct.unpack(">II", (await self.next(7))[:8])
