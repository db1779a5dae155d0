"""The app behind the origin's nginx: `/?think=300` is the page, after 300 ms."""

import asyncio
import sys
from pathlib import Path

from aiohttp import web

PORT = 3000


def serve(page: str) -> None:
    async def answer(request: web.Request) -> web.Response:
        await asyncio.sleep(int(request.query.get("think", 0)) / 1000)
        # With no validator either, so that every visit waits for the whole page.
        return web.Response(text=page, content_type="text/html", headers={"Cache-Control": "no-cache"})

    app = web.Application()
    app.router.add_get("/", answer)
    web.run_app(app, host="127.0.0.1", port=PORT)


if __name__ == "__main__":
    serve(Path(sys.argv[1]).read_text())
