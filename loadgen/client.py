"""Downloads through the best of several edges or CDNs."""

import time
from collections.abc import Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, as_completed
from random import Random
from threading import Lock
from typing import Self

import httpx

from loadgen.cache_status import served_by
from loadgen.selection import GoWithTheWinner, MaxBitRate


class AllFailed(httpx.TransportError):
    """No server gave an answer below 500."""


class WinnerClient:
    """Asks `spread` of the base URLs at once until one wins, and then only that one, until it fails.

    A winner gives `window` cache hits in a row or, if `bit_rate` is given, one body at that many bits a second.
    """

    def __init__(
        self,
        bases: Sequence[str],
        *,
        spread: int = 2,
        window: int = 11,
        bit_rate: float | None = None,
        headers: Mapping[str, str] | None = None,
        timeout: float = 10.0,
        seed: int | None = None,
    ) -> None:
        self._bases = list(dict.fromkeys(base.rstrip("/") for base in bases))
        self._selection: GoWithTheWinner[str] | MaxBitRate[str] = (
            GoWithTheWinner(self._bases, spread, window, Random(seed))
            if bit_rate is None
            else MaxBitRate(self._bases, spread, bit_rate, Random(seed))
        )
        self._lock = Lock()
        self._http = httpx.Client(headers=headers, timeout=timeout)
        # With room for the losers of earlier races, which are still finishing.
        self._threads = ThreadPoolExecutor(16 * spread)

    @property
    def winner(self) -> str | None:
        return self._selection.winner

    def get(self, path: str) -> httpx.Response:
        """The first good response, read in full. Raises AllFailed once every server has been tried."""
        failures: dict[str, str] = {}
        while untried := [base for base in self._bases if base not in failures]:
            with self._lock:
                bases = [base for base in self._selection.candidates if base in untried] or untried[:1]
            race: dict[Future[httpx.Response], str] = {
                self._threads.submit(self._ask, base, path): base for base in bases
            }
            for finished in as_completed(race):
                try:
                    return finished.result()
                except httpx.HTTPError as error:
                    failures[race[finished]] = str(error).partition("\n")[0] or type(error).__name__
        raise AllFailed("; ".join(f"{base}: {why}" for base, why in failures.items()))

    def _ask(self, base: str, path: str) -> httpx.Response:
        began = time.monotonic()
        try:
            response = self._http.get(f"{base}/{path.lstrip('/')}")
            if response.is_server_error:
                response.raise_for_status()
        except httpx.HTTPError:
            with self._lock:
                self._selection.fail(base)
            raise
        with self._lock:
            if isinstance(self._selection, MaxBitRate):
                self._selection.observe(base, 8 * len(response.content) / (time.monotonic() - began))
            else:
                said = (response.headers.get(name, "").encode() for name in ("cache-status", "x-cache"))
                self._selection.observe(base, bool(served_by(*said).hit))
        return response

    def close(self) -> None:
        self._threads.shutdown(cancel_futures=True)
        self._http.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
