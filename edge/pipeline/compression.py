"""gzip and Brotli copies of stored text, made once and off the event loop."""

import asyncio
import gzip
from concurrent.futures import ThreadPoolExecutor
from typing import Final

import brotli

from edge.background import Background, Once
from edge.http.headers import Headers
from edge.http.messages import Fields
from edge.pipeline.streamed_gzip import in_coding, may_reveal_secrets, varying_by_coding
from edge.storage.cache import Cache
from edge.storage.entry import Entry

MIN_BYTES: Final = 256
# Higher levels save a few percent more at many times the cost, and a client waits for the first copy.
BROTLI_QUALITY = 5
GZIP_LEVEL = 6
# Past this backlog clients get the plain body, and do not queue.
MAX_WAITING = 32


def has_copies(entry: Entry) -> bool:
    return entry.compressible and (entry.length is None or entry.length >= MIN_BYTES)


def wanted_coding(entry: Entry, fields: Fields) -> bytes | None:
    if not (has_copies(entry) and fields.codings) or fields.asked.no_transform:
        return None
    return fields.codings[0] if entry.freshness.shared or not may_reveal_secrets(fields) else None


def representation(entry: Entry, headers: Headers, coding: bytes | None) -> Headers:
    """The fields of the entry's plain body, or of its copy in `coding`."""
    if coding is not None:
        return in_coding(headers, coding)
    return varying_by_coding(headers) if has_copies(entry) else headers


def _compress(body: bytes, coding: bytes) -> bytes | None:
    copy: bytes = (
        brotli.compress(body, quality=BROTLI_QUALITY)
        if coding == b"br"
        else gzip.compress(body, GZIP_LEVEL, mtime=0)
    )
    return copy if len(copy) < len(body) else None


class Compressor:
    """Makes each copy once, for all who wait for it."""

    def __init__(self, cache: Cache, background: Background) -> None:
        self._cache = cache
        self._jobs: Once[bytes | None] = Once(background)
        self._thread = ThreadPoolExecutor(1, "compress")

    async def copy(self, entry: Entry, coding: bytes) -> bytes | None:
        if entry.encoded is not None and coding in entry.encoded:
            return entry.encoded[coding]
        if entry.body is None or len(self._jobs) >= MAX_WAITING:
            return None
        body = entry.body
        return await asyncio.shield(
            self._jobs.start((id(entry), coding), lambda: self._make(entry, body, coding))
        )

    async def _make(self, entry: Entry, body: bytes, coding: bytes) -> bytes | None:
        copy = await self._cache.find_copy(entry, coding)
        is_new = copy is None
        if is_new:
            copy = await asyncio.get_running_loop().run_in_executor(self._thread, _compress, body, coding)
        self._cache.store_copy(entry, coding, copy, is_new)
        return copy

    def close(self) -> None:
        self._thread.shutdown(wait=False, cancel_futures=True)
