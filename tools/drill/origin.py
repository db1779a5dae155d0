"""An origin whose every body can be verified, and which can be stopped."""

from aiohttp import web

from backbone.urls import synthetic

ADDRESS = "10.0.0.1"
PORT = 8080
# Paths are /KIND/SIZE/NAME.
CACHE_CONTROL = {"hot": "max-age=3600", "brief": "max-age=1, stale-if-error=3600", "cold": "max-age=3600"}
NEWS = "/news"


def body_of(path: str) -> bytes:
    return b"".join(synthetic.pieces(synthetic.phase_of(path), range(int(path.split("/")[2]))))


class Origin:
    def __init__(self) -> None:
        self.edition = 0

    async def _serve(self, request: web.BaseRequest) -> web.Response:
        if request.path == NEWS:
            return web.Response(text=str(self.edition), headers={"Cache-Control": "max-age=3600"})
        headers = {"Cache-Control": CACHE_CONTROL[request.path.split("/")[1]], "ETag": '"1"'}
        if request.headers.get("If-None-Match") == headers["ETag"]:
            return web.Response(status=304, headers=headers)
        return web.Response(body=body_of(request.path), headers=headers, content_type="image/jpeg")

    async def start(self) -> None:
        self._runner = web.ServerRunner(web.Server(self._serve, access_log=None), shutdown_timeout=0.1)
        await self._runner.setup()
        await web.TCPSite(self._runner, ADDRESS, PORT).start()

    async def stop(self) -> None:
        await self._runner.cleanup()
