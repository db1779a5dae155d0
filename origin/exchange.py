"""What both kinds of origin need from an ASGI exchange."""

import asyncio
from collections.abc import Coroutine, Mapping
from typing import Any

from starlette.responses import PlainTextResponse, Response
from starlette.types import Receive


def problem(status: int, text: str, headers: Mapping[str, str] | None = None) -> Response:
    """An error in plain text that no browser takes for a page and no cache keeps."""
    fields = {"cache-control": "no-store", "x-content-type-options": "nosniff", **(headers or {})}
    return PlainTextResponse(text + "\n", status, fields)


async def client_leaves(receive: Receive) -> None:
    while (await receive())["type"] != "http.disconnect":
        pass


async def until_first_ends(*jobs: Coroutine[Any, Any, None]) -> None:
    """Runs the jobs together, and cancels the rest when one returns or fails."""
    tasks = [asyncio.create_task(job) for job in jobs]
    try:
        await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in tasks:
            task.cancel()
        outcomes = await asyncio.gather(*tasks, return_exceptions=True)
    for outcome in outcomes:
        if isinstance(outcome, Exception):
            raise outcome
