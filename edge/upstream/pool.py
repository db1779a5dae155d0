"""Kept-alive connections to one origin or peer."""

import asyncio
import ssl
import time
from functools import partial
from typing import Final

from backbone.naming.address import Address
from edge.http.errors import UpstreamError
from edge.http.messages import Session
from edge.upstream import descriptors
from edge.upstream.connection import Connection, Outgoing, Usage
from edge.upstream.dialing import Dialer
from edge.upstream.errors import ClosedUnanswered, NotConnected
from edge.upstream.response import Response, Waiter, awaited

MAX_IDLE_SECONDS = 30.0
# New connections resolve the name again, so this bounds how long an origin's old address is used.
MAX_AGE_SECONDS = 60.0
# A request that cannot be repeated takes only a connection that the other side will not be timing out.
SAFE_IDLE_SECONDS: Final = 0.5
DOWN_SECONDS = 3.0


class Pool:
    """Lends connections to one server, and remembers whether it failed lately. `Dialer` explains the arguments."""

    def __init__(
        self,
        where: Address | str,
        connect_timeout: float,
        limit: int,
        tls: ssl.SSLContext | None = None,
        tls_name: str | None = None,
        preamble: bytes = b"",
        source: str | None = None,
    ) -> None:
        self.where = where
        self._dialer = Dialer(where, connect_timeout, tls, tls_name, preamble, source)
        self._limit = limit
        self._open: set[Connection] = set()
        self._idle: dict[Connection, None] = {}
        self._connecting: set[asyncio.Task[Connection]] = set()
        self._retired = self._closed = False
        self._down_until = 0.0
        self.failing = False
        self.usage = Usage()

    @property
    def connections(self) -> int:
        return len(self._open)

    @property
    def busy(self) -> int:
        """How many requests are under way."""
        return len(self._open) - len(self._idle) + len(self._connecting)

    def twin(self, limit: int) -> "Pool":
        """Another pool to the same server, with its own limit and counts."""
        twin = Pool(self.where, self._dialer.timeout, limit)
        twin._dialer = self._dialer
        return twin

    @property
    def is_down(self) -> bool:
        return self.failing and time.monotonic() < self._down_until

    def mark_down(self) -> bool:
        """Whether that is news."""
        is_news, self.failing = not (self.failing or self._closed), True
        self._down_until = time.monotonic() + DOWN_SECONDS
        return is_news

    def end_down_time(self) -> None:
        self._down_until = 0.0

    async def send(self, request: Outgoing) -> Response:
        return await awaited(partial(Attempt, self, request))

    def take_idle(self, request: Outgoing) -> Connection | None:
        if request.session is not None:
            own = request.session.idle.pop(self, None)
            return own if isinstance(own, Connection) and not own.is_closed else None
        if not self._idle:
            return None
        connection, _ = self._idle.popitem()
        if request.repeatable or time.monotonic() - connection.idle_since < SAFE_IDLE_SECONDS:
            return connection
        connection.abort()
        return None

    def connect(self, session: Session | None) -> asyncio.Task[Connection]:
        """Raises NotConnected, at once or from the task."""
        if self._closed or len(self._open) + len(self._connecting) >= self._limit:
            raise NotConnected("connection_limit_reached", "too many connections to the origin", 503)
        if self.failing:
            self.mark_down()  # This request finds out whether it is back; the others need not wait too.
        task = asyncio.create_task(self._connect(session))
        self._connecting.add(task)
        task.add_done_callback(self._connecting.discard)
        return task

    async def _connect(self, session: Session | None) -> Connection:
        ack_seconds = 0.0 if isinstance(self.where, str) else self._dialer.timeout
        keep = self._keep if session is None else partial(self._keep_for, session)
        connection = Connection(keep, self._forget, self.usage, ack_seconds)
        await self._dialer.connect(connection)
        if not connection.is_closed:
            self._open.add(connection)
        return connection

    def _keep(self, connection: Connection) -> None:
        if self._retired or connection.idle_since - connection.opened_at > MAX_AGE_SECONDS:
            connection.abort()
        else:
            self._idle[connection] = None

    def _keep_for(self, session: Session, connection: Connection) -> None:
        if session.closed:
            connection.abort()
        else:
            session.idle[self] = connection

    def _forget(self, connection: Connection) -> None:
        self._open.discard(connection)
        self._idle.pop(connection, None)

    def sweep(self) -> None:
        if not self._idle:
            return
        now, keeps_none = time.monotonic(), self._retired or descriptors.were_short_lately()
        for connection in list(self._idle):
            if keeps_none or now - connection.idle_since > MAX_IDLE_SECONDS:
                connection.abort()

    def retire(self, give_up_waiting: bool = False) -> None:
        """Transfers under way may finish, but no connection is used again."""
        self._retired = True
        self.sweep()
        if give_up_waiting:
            for connection in [each for each in self._open if each.awaits_head]:
                connection.abort(UpstreamError("destination_unavailable", "the peer has left the network"))

    def close(self) -> None:
        """Ends everything, and takes no more."""
        self._closed = self._retired = True
        for task in self._connecting:
            task.cancel()
        for connection in list(self._open):
            connection.abort()


class Attempt:
    """One request to one server: on an idle connection if there is one, and else or after that on a new one."""

    def __init__(self, pool: Pool, request: Outgoing, waiter: Waiter) -> None:
        self._pool = pool
        self._request = request
        self._waiter: Waiter | None = waiter
        self._connection: Connection | None = None
        self._connecting: asyncio.Task[Connection] | None = None

    def begin(self) -> None:
        if (connection := self._pool.take_idle(self._request)) is None:
            self._connect()
        else:
            self._connection = connection
            connection.begin(self._request, self)

    def cancel(self) -> None:
        if self._end() is not None:
            if self._connection is not None:
                self._connection.cancel()
            elif self._connecting is not None:
                self._connecting.cancel()

    def _end(self) -> Waiter | None:
        waiter, self._waiter = self._waiter, None
        return waiter

    def _connect(self) -> None:
        self._connection = None
        try:
            self._connecting = self._pool.connect(self._request.session)
        except NotConnected as error:
            self.on_failure(error)
        else:
            self._connecting.add_done_callback(self._on_connected)

    def _on_connected(self, task: asyncio.Task[Connection]) -> None:
        if task.cancelled():
            self.on_failure(NotConnected("destination_unavailable", "the edge is stopping"))
        elif isinstance(error := task.exception(), Exception):
            self.on_failure(error)
        elif self._waiter is None:
            task.result().abort()
        else:
            self._connection = task.result()
            self._connection.begin(self._request, self)

    def on_response(self, response: Response) -> None:
        if (waiter := self._end()) is not None:
            waiter.on_response(response)

    def on_failure(self, error: Exception) -> None:
        was_idle = self._connection is not None and self._connecting is None
        if was_idle and isinstance(error, ClosedUnanswered) and self._request.repeatable:  # RFC 9112 §9.3.1
            self._connect()
        elif (waiter := self._end()) is not None:
            waiter.on_failure(error)
