"""The ASGI app that serves a folder."""

import asyncio
import logging
import time
from contextlib import ExitStack
from dataclasses import dataclass
from email.utils import formatdate
from http import HTTPStatus
from pathlib import Path
from urllib.parse import quote

from starlette.datastructures import Headers
from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from backbone.config import Config
from backbone.naming.names import SERIAL_FIELD
from origin import DEMO_FOLDER
from origin.conditions import Validators, precondition_status, requested_range
from origin.documents import Documents
from origin.exchange import client_leaves, problem, until_first_ends
from origin.folder import Folder, NeedsSlash, OpenFile, Refused
from origin.media_types import HTML
from rewriter import FINGERPRINT_PARAMETER, wants_original_stylesheet

log = logging.getLogger(__name__)

_YEAR_SECONDS = 365 * 86400
_CHUNK_BYTES = 256 * 1024
_ALLOW = {"allow": "GET, HEAD, OPTIONS"}
_URL_MARKS = "%/!$&'()*+,;=:@[]|^"


@dataclass(frozen=True)
class _Content:
    file: OpenFile
    rewritten: bytes | None
    validators: Validators
    cache_control: str
    found: bool
    # A stylesheet that is rewritten only for serial hostnames.
    has_two_forms: bool

    @property
    def size(self) -> int:
        return self.file.size if self.rewritten is None else len(self.rewritten)

    async def read(self, offset: int, length: int) -> bytes:
        if self.rewritten is not None:
            return self.rewritten[offset : offset + length]
        return await asyncio.to_thread(self.file.read, offset, length)


class FolderApp:
    """Answers requests for a site from its folder, with pages and stylesheets rewritten."""

    def __init__(self, config: Config, site_name: str, root: Path) -> None:
        self._site = config.sites[site_name]
        self._folder = Folder(root, self._site.symlinks)
        self._documents = Documents(config, site_name, self._folder)
        self._is_demo = root.resolve() == DEMO_FOLDER.resolve()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "websocket":
            await send({"type": "websocket.close"})
        elif scope["type"] == "http":
            with ExitStack() as open_files:
                if response := await self._serve(scope, receive, send, open_files):
                    await response(scope, receive, send)

    async def _serve(self, scope: Scope, receive: Receive, send: Send, files: ExitStack) -> Response | None:
        """Sends a file, or returns the response to send in its place."""
        if scope["method"] == "OPTIONS":
            return Response(status_code=204, headers=_ALLOW)
        if scope["method"] not in ("GET", "HEAD"):
            return problem(405, "This site is a folder of files: use GET or HEAD.", _ALLOW)
        path = quote(scope["raw_path"], _URL_MARKS)
        query = quote(scope["query_string"], _URL_MARKS + "?`{}\\")
        if not path.startswith("/"):
            return problem(400, "The path must start with a slash.")
        as_written = wants_original_stylesheet(scope["headers"])
        try:
            content = await asyncio.to_thread(self._find, path, query, as_written, files)
        except NeedsSlash:
            # Relative, so that it holds on every hostname and can never name another host.
            location = f"./{path.rpartition('/')[2]}/{'?' if query else ''}{query}"
            return Response(status_code=301, headers={"location": location, "cache-control": "no-cache"})
        except Refused as refusal:
            return problem(refusal.status, HTTPStatus(refusal.status).phrase)
        except OSError as error:
            log.warning("cannot read %r: %s", path, error.strerror)
            return problem(503, f"Cannot read the file: {error.strerror}.", {"retry-after": "1"})

        headers = Headers(scope=scope)
        request = {name: ", ".join(headers.getlist(name)) for name in set(headers)}
        status, fields, span = _choose_answer(scope["method"], request, content)
        if status in (412, 416):
            return problem(status, HTTPStatus(status).phrase, fields)
        await send({"type": "http.response.start", "status": status, "headers": Headers(fields).raw})
        try:
            await until_first_ends(_send_body(content, span, send), client_leaves(receive))
        except OSError as error:
            log.warning("cut short %r: %s", path, error.strerror)
        return None

    def _find(self, path: str, query: str, as_written: bool, files: ExitStack) -> _Content:
        found = True
        try:
            file = files.enter_context(self._folder.open(path))
        except Refused as refusal:
            if isinstance(refusal, NeedsSlash) or refusal.status != 404:
                raise
            try:
                file, found = files.enter_context(self._folder.open("/404.html")), False
            except Refused:
                raise refusal from None
        document = self._documents.rewritten(file, path)
        has_two_forms = document is not None and file.media_type != HTML
        if has_two_forms and as_written:
            document = None
        digest = document.digest if document else self._folder.digest(file)
        # With fingerprints in it, a document changes at times that no one file's date can tell.
        modified = None if document and document.embedded else int(min(file.status.st_mtime, time.time()))
        validators = Validators(f'"{digest}"', modified)
        body = document.body if document else None
        return _Content(file, body, validators, self._cache_control(file, path, query), found, has_two_forms)

    def _cache_control(self, file: OpenFile, path: str, query: str) -> str:
        if file.media_type == HTML:
            return "no-cache"
        name, _, token = query.rpartition("&")[2].partition("=")
        seconds, suffix = int(self._site.max_age), ""
        if self._site.fingerprints and name == FINGERPRINT_PARAMETER:
            if token != self._documents.fingerprint(file, path):
                return "no-cache"
            seconds, suffix = _YEAR_SECONDS, ", immutable"
        if self._is_demo:
            # The demo is there to show edges at work, so browsers must ask them on every visit.
            return f"public, max-age=0, s-maxage={seconds}"
        return f"public, max-age={seconds}{suffix}"


def _choose_answer(
    method: str, request: dict[str, str], content: _Content
) -> tuple[int, dict[str, str], range]:
    """The status, the header fields and the bytes to send."""
    status, span, validators = 404, range(content.size), content.validators
    fields = {"cache-control": content.cache_control}
    if content.has_two_forms:
        fields["vary"] = SERIAL_FIELD
    if content.found:
        fields["etag"] = validators.etag
        status = precondition_status(request, validators) or 200
        if status != 200:
            return status, fields if status == 304 else {}, range(0)
        fields["accept-ranges"] = "bytes"
        if validators.modified is not None:
            fields["last-modified"] = formatdate(validators.modified, usegmt=True)
        part = requested_range(request, validators, content.size) if method == "GET" else None
        if part is not None:
            if not part:
                return 416, {"content-range": f"bytes */{content.size}"}, range(0)
            status, span = 206, part
            fields["content-range"] = f"bytes {part.start}-{part.stop - 1}/{content.size}"
    fields |= {"content-type": content.file.media_type, "content-length": str(len(span))}
    return status, fields, span if method == "GET" else range(0)


async def _send_body(content: _Content, span: range, send: Send) -> None:
    for offset in span[::_CHUNK_BYTES]:
        chunk = await content.read(offset, min(_CHUNK_BYTES, span.stop - offset))
        await send({"type": "http.response.body", "body": chunk, "more_body": True})
    await send({"type": "http.response.body"})
