"""Reaching a site's app: a client that changes nothing, and the order in which its URLs are tried."""

import asyncio
import logging
import os
import re
import time
from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from itertools import count
from typing import TypeVar
from urllib.parse import unquote, urlsplit

import aiohttp
from aiohttp import http_writer
from multidict import CIMultiDict
from starlette.responses import Response
from starlette.types import Scope
from yarl import URL

from backbone.balancing import PROBE_AGENT, Health, in_order, keep_probing
from backbone.config import Config
from backbone.config.origin_checks import ONLY_EDGES_READ_BUCKETS
from backbone.config.origins import HealthCheck
from backbone.config.values import is_bucket
from backbone.errors import EdgewardError
from backbone.tasks import cancel
from origin.exchange import problem
from origin.forwarding import Fields, Route

log = logging.getLogger(__name__)

CONNECT_SECONDS = 5
MAX_FIELD_BYTES = 64 * 1024
_AVOID_SECONDS = 10
_CANNOT_CONNECT = (aiohttp.ClientConnectorError, aiohttp.ConnectionTimeoutError)

T = TypeVar("T")


class AppFailure(Exception):
    """The app gave no usable answer. It carries the status and the cause to tell the client."""

    def __init__(self, status: int, cause: str) -> None:
        super().__init__(cause)
        self.status = status

    def response(self) -> Response:
        return problem(self.status, str(self))


def text_fields(fields: Fields) -> list[tuple[str, str]]:
    return [(name.decode("latin-1"), value.decode("utf-8", "surrogateescape")) for name, value in fields]


def _serialize_exactly(status_line: str, headers: CIMultiDict[str]) -> bytes:
    """aiohttp silently drops header bytes that are not UTF-8, and has no setting for it."""
    head = _serialize(status_line, headers)  # It also refuses control characters.
    if status_line.isascii() and all(value.isascii() for value in headers.values()):
        return head
    lines = [status_line, *(f"{name}: {value}" for name, value in headers.items()), "", ""]
    return "\r\n".join(lines).encode("utf-8", "surrogateescape")


_serialize = http_writer._serialize_headers
http_writer._serialize_headers = _serialize_exactly


def _cause(error: Exception) -> str:
    if isinstance(error, aiohttp.ConnectionTimeoutError):
        return f"no connection within {CONNECT_SECONDS} s"
    if isinstance(error, aiohttp.ClientConnectorDNSError):
        return "its name does not resolve"
    if isinstance(error, aiohttp.ClientSSLError):
        return f"TLS failed ({error.__cause__})"
    if isinstance(error, OSError) and error.errno:
        return os.strerror(error.errno).lower()
    if isinstance(error, aiohttp.ServerDisconnectedError):
        return "it closed the connection without answering"
    if isinstance(error, aiohttp.ClientResponseError):
        return f"its answer is not valid HTTP ({error.message[:100]!r})"
    return str(error) or type(error).__name__


class _App:
    """One of the app's URLs, and how it has fared."""

    def __init__(self, route: Route) -> None:
        self.route = route
        self.health = Health(route.app_url)
        self.avoid_until = 0.0
        # Each counts until its answer begins.
        self.requests_under_way = 0

    @property
    def failed_lately(self) -> bool:
        return self.avoid_until > time.monotonic()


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
        self._apps = [_App(route) for route in routes]
        self._balance, self._check, self._turns = site.balance, site.health_check, count()
        self._probes: list[asyncio.Task[None]] = []
        self._connector: aiohttp.TCPConnector | None = None

    def session(self, middlewares: Sequence[aiohttp.ClientMiddlewareType] = ()) -> aiohttp.ClientSession:
        """A session for one exchange; all share one pool of connections."""
        if self._connector is None:
            # No limit: event streams hold their connections, and would starve everything else.
            self._connector = aiohttp.TCPConnector(limit=0)
        return aiohttp.ClientSession(
            connector=self._connector,
            connector_owner=False,
            cookie_jar=aiohttp.DummyCookieJar(),
            auto_decompress=False,
            skip_auto_headers=("Accept", "Accept-Encoding", "Content-Type", "User-Agent"),
            timeout=aiohttp.ClientTimeout(total=None, connect=CONNECT_SECONDS),
            max_field_size=MAX_FIELD_BYTES,
            middlewares=middlewares,
        )

    async def close(self) -> None:
        await cancel(self._probes)
        self._probes = []
        if self._connector:
            await self._connector.close()
            self._connector = None

    async def reach(self, scope: Scope, attempt: Callable[[Route, URL], Awaitable[T]]) -> tuple[Route, T]:
        """Tries each URL until one takes the connection, those that lately refused it last."""
        self._start_probes()
        causes = []
        for app in in_order(self._apps, self._balance, next(self._turns)):
            route = app.route
            app.requests_under_way += 1
            try:
                return route, await attempt(route, _url(route, scope))
            except aiohttp.ClientError as error:
                causes.append(f"{route.app_url}: {_cause(error)}")
                if not isinstance(error, _CANNOT_CONNECT):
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
            ask, note = partial(self._probe, app.route, check), partial(app.health.note, check=check)
            self._probes.append(asyncio.create_task(keep_probing(check, ask, note)))

    async def _probe(self, route: Route, check: HealthCheck) -> int:
        url = URL(route.app_url + check.path, encoded=True)
        headers = CIMultiDict({"Host": check.host or route.host, "User-Agent": PROBE_AGENT})
        headers.update(check.headers)
        try:
            async with (
                self.session() as session,
                session.get(url, headers=headers, allow_redirects=False) as reply,
            ):
                return reply.status
        except aiohttp.ClientError as error:
            raise AppFailure(502, _cause(error)) from None


def _url(route: Route, scope: Scope) -> URL:
    app = urlsplit(route.app_url)
    path, query = (
        scope["raw_path"].decode("latin-1"),
        scope["query_string"].decode("utf-8", "surrogateescape"),
    )
    if not path.startswith("/"):
        raise AppFailure(400, "The path must start with a slash.")
    if app.path and ".." in re.split(r"[/\\;]", unquote(path)):
        raise AppFailure(400, "The path must not hold `..`.")
    return URL.build(
        scheme=app.scheme, authority=app.netloc, path=app.path + path, query_string=query, encoded=True
    )
