"""A scripted origin and a literal client, on real sockets. Both parse with h11, unlike the edge."""

import asyncio
import inspect
import re
from dataclasses import dataclass, field

import h11

from tests.support import free_port

FRESH = {"Cache-Control": "max-age=600"}


def _bytes(value):
    return value if isinstance(value, bytes) else str(value).encode("latin-1")


def _block(headers):
    """`headers` is a dict, or a list of pairs for repeated lines."""
    pairs = headers.items() if isinstance(headers, dict) else headers or ()
    return b"".join(_bytes(name) + b": " + _bytes(value) + b"\r\n" for name, value in pairs)


@dataclass
class Message:
    lines: list
    body: bytes = b""

    def all(self, name):
        return [value.decode("latin-1") for key, value in self.lines if key == name.lower().encode()]

    def __getitem__(self, name):
        """Repeated lines joined; None if there is none."""
        return ", ".join(values) if (values := self.all(name)) else None


@dataclass
class Seen(Message):
    """A request as the origin got it, and the means to answer it."""

    method: str = ""
    target: str = ""
    reader: asyncio.StreamReader = field(default=None, repr=False)
    writer: asyncio.StreamWriter = field(default=None, repr=False)
    parser: h11.Connection = field(default=None, repr=False)

    async def read(self):
        """The next piece of the body; empty at its end."""
        while self.parser.their_state is h11.SEND_BODY:
            if isinstance(event := await _next(self.parser, self.reader), h11.Data):
                self.body += event.data
                return bytes(event.data)
        return b""

    def head(self, status=200, headers=None):
        self.writer.write(b"HTTP/1.1 %d X\r\n%b\r\n" % (status, _block(headers)))

    def chunk(self, data):
        self.writer.write(b"%x\r\n%b\r\n" % (len(data), data))

    def reply(self, body=b"", headers=None, status=200):
        length = b"" if status in (204, 304) else b"Content-Length: %d\r\n" % len(body)
        head = b"HTTP/1.1 %d X\r\n%b%b\r\n" % (status, _block(headers), length)
        self.writer.write(head + (body if length and self.method != "HEAD" else b""))

    def reply_as_file(self, body, headers):
        """Honours If-None-Match and one range, as a file server does."""
        headers = {"Accept-Ranges": "bytes", **headers}
        wanted = re.fullmatch(r"bytes=(\d+)-(\d*)", self["range"] or "")
        if self["if-none-match"] and self["if-none-match"].removeprefix("W/") == headers.get("ETag"):
            self.reply(b"", headers, 304)
        elif wanted and int(wanted[1]) >= len(body):
            self.reply(b"", {"Content-Range": f"bytes */{len(body)}"}, 416)
        elif wanted:
            first, last = int(wanted[1]), min(int(wanted[2] or len(body)), len(body) - 1)
            self.reply(
                body[first : last + 1], {**headers, "Content-Range": f"bytes {first}-{last}/{len(body)}"}, 206
            )
        else:
            self.reply(body, headers)

    async def edge_hangs_up(self):
        try:
            while await self.reader.read(65536):
                pass
        except ConnectionError:
            pass


async def _next(parser, reader):
    while (event := parser.next_event()) is h11.NEED_DATA:
        parser.receive_data(await reader.read(1 << 18))
    return event


class Origin:
    """`routes` maps a path (without query) to a handler, plain or async, that takes a `Seen`."""

    def __init__(self):
        self.port = free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        self.routes = {}
        self.requests = []
        self.connections = set()
        self._streaming = set()

    def on(self, path, streams_upload=False):
        if streams_upload:
            self._streaming.add(path)
        return lambda handler: self.routes.__setitem__(path, handler)

    def serve(self, path, body=b"hello", headers=FRESH, status=200):
        self.routes[path] = lambda seen: seen.reply(body, headers, status)

    def serve_file(self, path, body, etag='"v1"', headers=FRESH):
        self.routes[path] = lambda seen: seen.reply_as_file(body, {**headers, "ETag": etag})

    async def start(self, host="127.0.0.1", ssl=None):
        self._tasks = set()
        self._server = await asyncio.start_server(self._serve, host, self.port, ssl=ssl, backlog=1024)
        return self

    async def stop(self):
        self._server.close()
        for writer in list(self.connections):
            writer.transport.abort()
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    async def _serve(self, reader, writer):
        self.connections.add(writer)
        self._tasks.add(asyncio.current_task())
        try:
            while True:
                parser = h11.Connection(h11.SERVER, max_incomplete_event_size=1 << 20)
                if not isinstance(event := await _next(parser, reader), h11.Request):
                    return
                target = event.target.decode("latin-1")
                seen = Seen(list(event.headers), b"", event.method.decode(), target, reader, writer, parser)
                path = target.partition("?")[0]
                while path not in self._streaming and await seen.read():
                    pass
                self.requests.append(seen)
                handler = self.routes.get(path) or self.routes.get("*") or (lambda s: s.reply(status=404))
                if inspect.isawaitable(result := handler(seen)):
                    await result
                await writer.drain()
        except (ConnectionError, h11.RemoteProtocolError, asyncio.CancelledError):
            pass
        finally:
            self.connections.discard(writer)
            writer.close()


@dataclass
class Reply(Message):
    status: int = 0
    # The connection ended before the body did.
    cut: bool = False

    @property
    def cache_status(self):
        """The parameters that the answering edge gave, such as {"fwd": "uri-miss", "stored": True}."""
        parameters = self["cache-status"].split(",")[-1].split(";")[1:]
        return {name: value or True for name, _, value in (p.strip().partition("=") for p in parameters)}

    @property
    def hit(self):
        return "hit" in self.cache_status


class Client:
    """One connection. It sends exactly what it is given, plus Host and Content-Length."""

    def __init__(self, reader, writer, host):
        self.reader, self.writer, self.host = reader, writer, host
        self._parser = None

    @classmethod
    async def connect(cls, port, host="example.com", address="127.0.0.1", **options):
        return cls(*await asyncio.open_connection(address, port, **options), host)

    def send(self, target="/", headers=None, method="GET", body=None):
        length = b"" if body is None else b"Content-Length: %d\r\n" % len(body)
        line = b"%b %b HTTP/1.1\r\nHost: %b\r\n" % (method.encode(), _bytes(target), self.host.encode())
        self.writer.write(line + _block(headers) + length + b"\r\n" + (body or b""))

    async def head(self, method="GET"):
        """The next final response's head; `read` and `rest` then add its body."""
        left = self._parser.trailing_data[0] if self._parser else b""
        self._parser = h11.Connection(h11.CLIENT, max_incomplete_event_size=1 << 20)
        self._parser.send(h11.Request(method=method, target="/", headers=[("Host", "x")]))
        if left:
            self._parser.receive_data(left)
        while not isinstance(event := await self._event(), h11.Response):
            assert isinstance(event, h11.InformationalResponse), event
        self._parts = []
        self.reply = Reply(list(event.headers), status=event.status_code)
        return self.reply

    async def _event(self):
        async with asyncio.timeout(20):
            return await _next(self._parser, self.reader)

    async def read(self):
        """The next piece of the body; empty at its end, or when it is cut."""
        try:
            if self._parser.their_state is h11.SEND_BODY and isinstance(
                event := await self._event(), h11.Data
            ):
                self._parts.append(bytes(event.data))
                return self._parts[-1]
        except (h11.RemoteProtocolError, ConnectionError):
            self.reply.cut = True
        return b""

    async def rest(self):
        while await self.read():
            pass
        self.reply.body = b"".join(self._parts)
        return self.reply

    async def response(self, method="GET"):
        await self.head(method)
        return await self.rest()

    async def is_closed_by_edge(self):
        try:
            return await asyncio.wait_for(self.reader.read(), 10) == b""
        except ConnectionError:
            return True

    def close(self):
        self.writer.transport.abort()


async def fetch(port, target="/", headers=None, method="GET", body=None, host="example.com", **options):
    client = await Client.connect(port, host, **options)
    try:
        client.send(target, headers, method, body)
        return await client.response(method)
    finally:
        client.close()
