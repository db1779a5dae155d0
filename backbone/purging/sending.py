"""Sends a purge to a network by the way that its config offers."""

import asyncio
import contextlib

from backbone.config import Config
from backbone.purging.reports import Report
from backbone.purging.requests import PurgeRequest, purges_of


async def send_purge(config: Config, request: PurgeRequest) -> Report:
    """Raises `ApiError`. Each way has a client that is slow to import, so only one is loaded."""
    purges = await asyncio.to_thread(purges_of, request, config, also_as_given=True)
    if config.redis is None:
        from backbone.purging.direct import send_to_edges

        return await send_to_edges(config, request)
    from backbone.purging.log import PurgeLog

    async with contextlib.aclosing(PurgeLog(config)) as log:
        return await log.send(purges, request.timeout)
