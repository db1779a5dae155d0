"""Asks a bucket, and answers as a file server would."""

import logging
import time
from collections.abc import Sequence
from urllib.parse import urlsplit

from cachetools import TTLCache

from backbone.config.buckets import BucketAccess
from edge.caching.sharing import Credentials
from edge.http.dates import format_date
from edge.http.errors import Refusal
from edge.http.headers import REASONS, Headers, Line, serialize
from edge.upstream.calls import made_up
from edge.upstream.connection import Outgoing
from edge.upstream.pool import Pool
from edge.upstream.response import Response
from edge.upstream.s3.faults import BucketError, Fault
from edge.upstream.s3.objects import as_folder, folder_location, object_path
from edge.upstream.s3.signature import signed

log = logging.getLogger(__name__)

MAX_ERROR_BYTES = 16 * 1024
REPEAT_WARNING_SECONDS = 60

# Both list what may pass, since every provider has fields of its own.
_TO_THE_BUCKET = frozenset(b"range if-match if-none-match if-modified-since if-unmodified-since".split())
_FROM_THE_BUCKET = frozenset(
    b"accept-ranges cache-control content-disposition content-encoding content-language content-range "
    b"content-type date etag expires last-modified".split()
)
# Tools that mount a bucket, and servers that keep it in folders, have empty objects of these types.
_FOLDER_TYPES = (b"application/x-directory", b"httpd/unix-directory")
_ANSWERS = (200, 206, 304, 412, 416)
_NO_SUCH_KEY = Fault(404, "NoSuchKey", "")


class BucketReader:
    """Serves one bucket's objects, by GET and HEAD."""

    def __init__(self, url: str, access: BucketAccess, timeout: float) -> None:
        self._url = url
        self._access = access
        self._host = urlsplit(access.server).netloc
        self._timeout = timeout
        self._warned: TTLCache[Fault, None] = TTLCache(64, REPEAT_WARNING_SECONDS)
        self._may_lack_access = True

    async def ask(self, pool: Pool, method: bytes, target: bytes, asked: Headers) -> Response:
        """Raises Refusal or UpstreamError."""
        if method not in (b"GET", b"HEAD"):
            raise Refusal(405, "this can only be read; use GET or HEAD", [(b"Allow", b"GET, HEAD")])
        response = await self._object(pool, method, target, asked) or await self._missing(pool, target)
        if method == b"HEAD":
            response = _without_body(response)
        # The bucket saw nothing of who asked, so a client's cookie cannot have made the response personal.
        response.made_for = Credentials.NONE
        return response

    async def _object(self, pool: Pool, method: bytes, target: bytes, asked: Headers) -> Response | None:
        if (path := object_path(self._access, target)) is None:
            return None
        conditions = asked.only(_TO_THE_BUCKET)
        answer = await self._send(pool, method, path, conditions)
        if isinstance(answer, Fault) and method == b"HEAD":
            method = b"GET"  # Only a body tells a missing key from wrong credentials.
            answer = await self._send(pool, method, path, conditions)
        if isinstance(answer, Fault) and answer.may_be_the_clients and conditions:
            answer = await self._send(pool, method, path, [])
        elif isinstance(answer, Response) and _is_range_of_another(answer, asked.get(b"if-range")):
            answer.close()
            answer = await self._send(pool, method, path, Headers(conditions).without({b"range"}))
        if isinstance(answer, Fault):
            self._accept_as_missing(answer)
            return None
        self._may_lack_access = False
        if answer.status >= 400:
            answer.close()
            return _plain(answer.status, answer.headers.only({b"content-range"}))
        answer.reason, answer.headers = b"", Headers(answer.headers.only(_FROM_THE_BUCKET))
        return answer

    async def _missing(self, pool: Pool, target: bytes) -> Response:
        folder = as_folder(target)
        if folder and (index := object_path(self._access, folder)):
            answer = await self._send(pool, b"HEAD", index, [])
            if isinstance(answer, Response):
                return _plain(301, [(b"Location", folder_location(folder))])
            if answer.status >= 500:
                self._accept_as_missing(answer)
        return _plain(404)

    async def _send(self, pool: Pool, method: bytes, path: str, conditions: list[Line]) -> Response | Fault:
        access, own = self._access, {"host": self._host}
        if access.keys:
            own = signed(method.decode(), path, own, access.keys, access.region, time.time())
        lines = [(name.encode(), value.encode()) for name, value in own.items()]
        fields = serialize([*lines, (b"Accept-Encoding", b"identity"), *conditions])
        head = b"%b %b HTTP/1.1\r\n%b\r\n" % (method, path.encode(), fields)
        response = await pool.send(Outgoing(head, self._timeout, True, method == b"HEAD"))
        is_folder = response.headers.media_type in _FOLDER_TYPES
        if response.status in _ANSWERS and not is_folder:
            return response
        try:
            body = b""
            while len(body) < MAX_ERROR_BYTES and (data := await response.read()):
                body += data
            return _NO_SUCH_KEY if is_folder else Fault.read(response.status, response.headers, body)
        finally:
            response.close()

    def _accept_as_missing(self, fault: Fault) -> None:
        """Raises BucketError for any other fault."""
        if not fault.is_missing:
            if fault not in self._warned:
                self._warned[fault] = None
                log.warning("%s: %s", self._url, fault.explain(self._access.region))
            raise BucketError(fault)
        if fault.status == 403 and self._may_lack_access:
            self._may_lack_access = False
            mend = "allow the keys s3:GetObject" if self._access.keys else "set `access_key` and `secret_key`"
            log.warning("%s: AccessDenied is served as 404; if the object exists, %s", self._url, mend)


def _is_range_of_another(response: Response, wanted: bytes | None) -> bool:
    """`If-Range` (RFC 9110 §13.1.5) is not among the conditions that S3 evaluates."""
    validators = (response.headers.get(b"etag"), response.headers.get(b"last-modified"))
    return wanted is not None and response.status in (206, 416) and wanted not in validators


def _plain(status: int, lines: Sequence[Line] = ()) -> Response:
    own = [(b"Date", format_date(int(time.time()))), (b"Content-Type", b"text/plain; charset=utf-8")]
    body = REASONS[status].lower() + b"\n"
    return made_up(status, Headers([*own, *lines]), len(body), body)


def _without_body(response: Response) -> Response:
    response.close()
    return made_up(response.status, response.headers, response.length, b"")
