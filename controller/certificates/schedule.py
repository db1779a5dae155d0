"""When to order a certificate."""

from functools import lru_cache

from cryptography import x509

from backbone.certificates.vault import SYNC_SECONDS, Bundle
from backbone.config.acme import Acme

MAX_WAIT_SECONDS = 6 * 3600
# For members to put back what Redis has lost.
GRACE_SECONDS = 4 * SYNC_SECONDS


@lru_cache(maxsize=2**14)
def validity(bundle: Bundle) -> tuple[float, float]:
    """Unix times. What is no certificate has expired long ago."""
    try:
        leaf = x509.load_pem_x509_certificates(bundle.pem)[0]
    except ValueError:
        return 0, 0
    return leaf.not_valid_before_utc.timestamp(), leaf.not_valid_after_utc.timestamp()


class Schedule:
    """Says which certificate to order next, and waits longer after each failure."""

    def __init__(self, settings: Acme) -> None:
        self._settings = settings
        self._failures: dict[str, int] = {}
        self._not_before: dict[str, float] = {}
        self._wanted_since: dict[str, float] = {}

    def next_due(self, names: list[str], bundles: dict[str, Bundle], now: float) -> str | None:
        """Names that fail go last, so that they cannot starve the others."""
        self._wanted_since = {
            name: self._wanted_since.get(name, now) for name in names if self._wanted(bundles.get(name), now)
        }
        due = [
            name
            for name, since in self._wanted_since.items()
            if now >= max(since + GRACE_SECONDS, self._not_before.get(name, 0))
        ]
        return min(due, key=lambda name: self._failures.get(name, 0), default=None)

    def succeeded(self, name: str, now: float) -> None:
        self._failures.pop(name, None)
        # With a wrong clock, a new certificate can look due at once.
        self._not_before[name] = now + self._settings.retry

    def failed(self, name: str, now: float) -> float:
        """Gives the wait."""
        count = self._failures[name] = self._failures.get(name, 0) + 1
        wait = min(self._settings.retry * 2.0 ** min(count - 1, 30), MAX_WAIT_SECONDS)
        self._not_before[name] = now + wait
        return wait

    def _wanted(self, bundle: Bundle | None, now: float) -> bool:
        if bundle is None or bundle.directory != self._settings.directory:
            return True
        start, end = validity(bundle)
        return now >= start + (end - start) * self._settings.renew_after
