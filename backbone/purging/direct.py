"""Purges over HTTP: to one API, or in a network without Redis to the admin address of every edge."""

import asyncio
import time
from typing import Any

import httpx

from backbone.config import Config
from backbone.errors import EdgewardError
from backbone.purging.purges import position_at
from backbone.purging.reports import Report
from backbone.purging.requests import POSITION_FIELD, PURGE_PATH, ApiError, PurgeRequest

_ROUNDS = 4
# An API answers after the purge's timeout at the latest; this is the time for the answer to arrive.
_SLACK_SECONDS = 5


async def send_to_api(url: str, token: str, request: PurgeRequest) -> Report:
    url = url if "://" in url else f"http://{url}"
    url = url.rstrip("/").removesuffix(PURGE_PATH)
    async with httpx.AsyncClient(trust_env=False, timeout=request.timeout + _SLACK_SECONDS) as client:
        answer = await _post(client, url, token, request, {})
    return Report(answer["confirmed"], answer.get("unconfirmed", {}), answer.get("down", []))


async def send_to_edges(config: Config, request: PurgeRequest) -> Report:
    """All edges get one position, since peers compare theirs to tell whether they have the same purges."""
    missing = [f"edges.{name}.admin" for name, edge in config.edges.items() if edge.admin is None]
    missing += ["token"] * (config.token is None) + ["edges"] * (not config.edges)
    if missing:
        raise ApiError(
            503,
            "without `redis`, a purge goes to each edge's admin address; "
            f"add `redis` to the config, or add {', '.join(missing)}",
        )
    failures: dict[str, str] = {}

    async def send(name: str, position: int) -> int:
        url, fields = f"http://{config.edges[name].admin}", {POSITION_FIELD: str(position)}
        try:
            return int((await _post(client, url, config.token or "", request, fields))["position"])
        except (EdgewardError, KeyError) as error:
            failures[name] = str(error)
            return position

    position = position_at(time.time())
    # Admin addresses speak plain HTTP, and loading certificates would hold up an edge's event loop.
    async with httpx.AsyncClient(trust_env=False, timeout=request.timeout, verify=False) as client:
        for _ in range(_ROUNDS):
            taken = await asyncio.gather(*(send(name, position) for name in config.edges.keys() - failures))
            if max(taken) == position:
                break
            # An edge was already past it, and may have passed its old copy on.
            position = max(*taken, position_at(time.time())) + 1
        else:
            for name in config.edges:
                failures.setdefault(name, "other purges kept overtaking this one; send it again")
    return Report(sorted(config.edges.keys() - failures), dict(sorted(failures.items())))


async def _post(
    client: httpx.AsyncClient, url: str, token: str, request: PurgeRequest, fields: dict[str, str]
) -> dict[str, Any]:
    if not token.isprintable() or token != token.strip():
        raise EdgewardError("the token has a line break or a space at one end; remove it")
    headers = httpx.Headers({"Authorization": f"Bearer {token}", "Content-Type": "application/json"}, "utf-8")
    headers.update(fields)
    try:
        response = await client.post(url + PURGE_PATH, content=request.as_body(), headers=headers)
    except (httpx.HTTPError, httpx.InvalidURL) as error:
        raise EdgewardError(f"no answer from {url}: {str(error) or 'it took too long'}") from None
    try:
        answer = response.json()
    except ValueError:
        answer = None
    match answer:
        case {"confirmed": list()}:
            return dict(answer)
        case {"error": str(reason)}:
            raise EdgewardError(reason)
    raise EdgewardError(
        f"{url} answered {response.status_code}, and is no purge API; "
        "give an edge's admin address or the controller's"
    )
