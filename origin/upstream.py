"""Reaching a site's app: the order in which its URLs are tried, and what to say when none answers."""

import asyncio
import contextlib
import logging
import os
import re
import socket
import ssl
import time
from collections.abc import Awaitable, Callable
from functools import partial
from itertools import count
from typing import TypeVar
from urllib.parse import unquote_to_bytes, urlsplit

from starlette.responses import Response
from starlette.types import Scope
from yarl import URL

from backbone.balancing import PROBE_AGENT, Health, in_order, keep_probing
from backbone.config import Config
from backbone.config.origin_checks import ONLY_EDGES_READ_BUCKETS
from backbone.config.origins import HealthCheck
from backbone.config.values import is_bucket
from backbone.errors import EdgewardError
from backbone.http.exchange import PROXYING
from backbone.http.fields import serialize_head
from backbone.tasks import cancel
from origin.answers import Answer
from origin.dialing import CONNECT_SECONDS, Connection, Pool
from origin.exchange import problem
from origin.forwarding import Route

log = logging.getLogger(__name__)

_AVOID_SECONDS = 10

T = TypeVar("T")


class AppFailure(Exception):
    """The app gave no usable answer. It carries the status and the cause to tell the client."""

    def __init__(self, status: int, cause: str) -> None:
        super().__init__(cause)
        self.status = status

    def response(self) -> Response:
        return problem(self.status, str(self))


class NotConnected(OSError):
    """Nothing was sent, so another URL may get the request."""


def cause_of(error: BaseException) -> str:
    if isinstance(error, TimeoutError):
        return f"no connection within {CONNECT_SECONDS} s"
    if isinstance(error, socket.gaierror):
        return "its name does not resolve"
    if isinstance(error, ssl.SSLError):
        return f"TLS failed ({error})"
    if isinstance(error, OSError) and error.errno:
        return os.strerror(error.errno).lower()
    if isinstance(error, ValueError):
        return f"its answer is not valid HTTP: {error}"
    return str(error) or type(error).__name__


class App:
    """One of the app's URLs, and how it has fared."""

    def __init__(self, route: Route) -> None:
        self.route = route
        self.pool = Pool(route.app_url)
        self.health = Health(route.app_url)
        self.avoid_until = 0.0
        # Each counts until its answer begins.
        self.requests_under_way = 0

    @property
    def failed_lately(self) -> bool:
        return self.avoid_until > time.monotonic()

    async def connect(self) -> Connection:
        try:
            return await self.pool.connect()
        except OSError as error:
            raise NotConnected(cause_of(error)) from None


class Upstream:
    """Connects to a site's app, by the first of its URLs that takes the connection."""

    def __init__(self, config: Config, site_name: str) -> None:
        site = config.sites[site_name]
        if any(map(is_bucket, site.app_urls)):
            raise EdgewardError(f"{site_name} needs no origin server: {ONLY_EDGES_READ_BUCKETS}")
        routes = [
            Route(
                url,
                site.origin_host or (urlsplit(url).netloc if url.startswith("https:") else site_name),
                config.site_url(site_name),
            )
            for url in site.app_urls
        ]
        self._apps = [App(route) for route in routes]
        self._balance, self._check, self._turns = site.balance, site.health_check, count()
        self._probes: list[asyncio.Task[None]] = []

    async def close(self) -> None:
        await cancel(self._probes)
        self._probes = []
        for app in self._apps:
            app.pool.close()

    async def reach(self, scope: Scope, attempt: Callable[[Route, URL], Awaitable[T]]) -> tuple[Route, T]:
        """As `first_to_answer`, for a client that takes a URL."""
        app, result = await self.first_to_answer(lambda app: attempt(app.route, _url(app.route, scope)))
        return app.route, result

    async def first_to_answer(self, attempt: Callable[[App], Awaitable[T]]) -> tuple[App, T]:
        """Tries each URL until one takes the connection, those that lately refused it last."""
        self._start_probes()
        causes = []
        for app in in_order(self._apps, self._balance, next(self._turns)):
            app.requests_under_way += 1
            try:
                return app, await attempt(app)
            except (OSError, ValueError) as error:
                causes.append(f"{app.route.app_url}: {cause_of(error)}")
                if not isinstance(error, NotConnected):
                    break  # The app may have acted on the request, so no other may get it.
                app.avoid_until = time.monotonic() + _AVOID_SECONDS
            finally:
                app.requests_under_way -= 1
        log.warning("no answer from the app at %s", "; ".join(causes))
        raise AppFailure(502, f"No answer from the app at {'; '.join(causes)}.")

    def _start_probes(self) -> None:
        if (check := self._check) is None or self._probes or len(self._apps) == 1:
            return
        for app in self._apps:
            ask, note = partial(_probe, app, check), partial(app.health.note, check=check)
            self._probes.append(asyncio.create_task(keep_probing(check, ask, note)))


async def _probe(app: App, check: HealthCheck) -> int:
    fields = {"host": check.host or app.route.host, "user-agent": PROBE_AGENT, "connection": "close"}
    fields |= {name.lower(): value for name, value in check.headers.items()}
    line = f"GET {urlsplit(app.route.app_url).path}{check.path} HTTP/1.1".encode()
    try:
        with contextlib.closing(await app.connect()) as connection:
            await connection.write(
                serialize_head(line, [(k.encode(), v.encode()) for k, v in fields.items()])
            )
            answer = Answer(connection)
            await answer.read_head()
            return answer.status
    except (OSError, ValueError) as error:
        raise AppFailure(502, cause_of(error)) from None


def _url(route: Route, scope: Scope) -> URL:
    root = "://".join(urlsplit(route.app_url)[:2])
    return URL(root + target_of(route, scope).decode(errors="replace"), encoded=True)


def target_of(route: Route, scope: Scope) -> bytes:
    """The request's target as the app gets it."""
    base, path = urlsplit(route.app_url).path.encode(), scope["raw_path"]
    if (scope.get("method"), path) == ("OPTIONS", b"*"):
        return b"*"
    if not path.startswith(b"/"):
        raise AppFailure(400, "The path must start with a slash.")
    if base and b".." in re.split(rb"[/\\;]", unquote_to_bytes(path)):
        raise AppFailure(400, "The path must not hold `..`.")
    # ASGI alone cannot tell an empty query from none.
    as_it_came: bytes | None = (scope.get("extensions") or {}).get(PROXYING, {}).get("target")
    return base + (as_it_came or b"?".join(filter(None, (path, scope["query_string"]))))
