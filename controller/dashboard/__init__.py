"""The dashboard: files that hold no data, and so need no token. Their scripts ask the API for all they show."""

from pathlib import Path

from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

_FOLDER = Path(__file__).parent / "static"
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
_HEADERS = {
    "Cache-Control": "no-store",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    # With trusted types required and no policy allowed, no script can turn a string into markup.
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
        "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
        "require-trusted-types-for 'script'; trusted-types 'none'"
    ),
}


def _route_of(path: str, file: Path) -> Route:
    content = file.read_bytes()

    async def endpoint(request: Request) -> Response:
        return Response(content, headers=_HEADERS, media_type=_TYPES[file.suffix])

    return Route(path, endpoint)


def routes(has_token: bool) -> list[Route]:
    parts = [file for file in _FOLDER.iterdir() if file.suffix in _TYPES and file.suffix != ".html"]
    page = _route_of("/", _FOLDER / ("index.html" if has_token else "off.html"))
    return [page, *(_route_of(f"/static/{file.name}", file) for file in parts)]
