"""The routes for Prometheus and for probes. They need no token, and show no URL or client."""

from collections.abc import Awaitable, Callable

from edge.admin.server import Call, Handler, Reply
from edge.observing.metrics import Snapshot

_PROMETHEUS_TEXT = "text/plain; version=0.0.4; charset=utf-8"


def routes(
    snapshots: Callable[[], Awaitable[list[Snapshot]]], why_not_ready: Callable[[], str | None]
) -> dict[str, dict[str, Handler]]:
    async def metrics(_: Call) -> Reply:
        from edge.observing.exposition import expose  # Slow to import, and not every edge is scraped.

        return Reply(200, expose(await snapshots()), _PROMETHEUS_TEXT)

    async def health(_: Call) -> Reply:
        return Reply.of_json(200, {"alive": True})

    async def readiness(_: Call) -> Reply:
        if (reason := why_not_ready()) is not None:
            return Reply.of_json(503, {"ready": False, "reason": reason})
        return Reply.of_json(200, {"ready": True})

    return {"/metrics": {"GET": metrics}, "/healthz": {"GET": health}, "/readyz": {"GET": readiness}}
