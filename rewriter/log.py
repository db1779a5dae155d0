"""Says why something was left alone, once: pages are rewritten on every request."""

import logging
from functools import lru_cache

logger = logging.getLogger("rewriter")


def explain(url: str, message: str) -> None:
    # The query may hold secrets, and would defeat the memory of what has been said.
    _say_once(url.partition("?")[0][:200], message[:300])


@lru_cache(maxsize=4096)
def _say_once(url: str, message: str) -> None:
    logger.warning("%s", f"{url}: {message}".encode("unicode_escape").decode())
