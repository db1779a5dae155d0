"""A browser must ask for the same objects, and run the page the same way, with and without the rewriter."""

import base64
import hashlib
import mimetypes
import threading

import pytest
import uvicorn

from backbone.naming.names import split_edge_target
from rewriter import RewriteMiddleware
from tests.support import free_port, wait_for
from tests.support.browser import chromium

SIGNED = b"#signed{background:url(/signed.png)}"
FILES = {
    "/p/legacy.html": f"""<!doctype html><meta charset=windows-1252><link rel=icon href=data:,>
        <link rel=stylesheet href=/css/a.css>
        <link rel=stylesheet href=/signed.css
              integrity=sha256-{base64.b64encode(hashlib.sha256(SIGNED).digest()).decode()}>
        <link rel=preload as=image href=/early.png><img src=/early.png>
        <img src="/é.png?é&#x4e2d;&param=2&amp;copy=3"><img src="..\\x/%2e%2e/a b|^.png?it's">
        <img srcset="/w=1,h=2/a.png 1x"><p id=a>a<p id=b>b<p id=c>c<p id=signed>d
        <script type=module src=/one.js></script><script type=module src=/two.js></script>
        """.encode("cp1252"),
    "/css/a.css": b'@import "../../b.css";#a{background:url(/\xe9-a.png)}#c{background:url(/private/c.png)}',
    "/b.css": b'@charset "windows-1252";#b{background:url(\xe8.png?\xe8)}',
    "/signed.css": SIGNED,
    "/one.js": b"import './state.js'",
    "/two.js": b"import './state.js'",
    "/state.js": b"",
    "/p/strict.html": b"""<!doctype html><link rel=icon href=/icon.png>
        <meta http-equiv=Content-Security-Policy content="default-src 'self'">
        <link rel=stylesheet href=/signed.css><img src=/a.png><p id=signed>d""",
}


class Site:
    """An origin, with a stand-in for edges on the same port."""

    def __init__(self, port):
        self.url = f"http://site.localhost:{port}"
        self.asked = []
        self.rewriting = False
        self.rewritten = RewriteMiddleware(
            self.files, site="example.com", port=port, site_url=self.url, exclude=["/private/*"]
        )

    async def __call__(self, scope, receive, send):
        if b".g." in dict(scope["headers"])[b"host"]:
            path = split_edge_target(scope["raw_path"].decode())[1]
            scope |= {"raw_path": path.encode(), "headers": [*scope["headers"], (b"edgeward-serial", b"?1")]}
        await (self.rewritten if self.rewriting else self.files)(scope, receive, send)

    async def files(self, scope, receive, send):
        path = scope["raw_path"].decode()
        if path not in ("/icon.png", "/favicon.ico"):
            self.asked.append(
                (f"{path}?{scope['query_string'].decode()}", b"edgeward-serial" in dict(scope["headers"]))
            )
        headers = [(b"content-type", mimetypes.guess_type(path)[0].encode()), (b"cache-control", b"no-store")]
        await send({"type": "http.response.start", "status": 200, "headers": headers})
        await send({"type": "http.response.body", "body": FILES.get(path, b"")})


@pytest.fixture
def site():
    port = free_port()
    site = Site(port)
    server = uvicorn.Server(uvicorn.Config(site, port=port, lifespan="off", log_config=None, ws="none"))
    thread = threading.Thread(target=server.run)
    thread.start()
    wait_for(lambda: server.started)
    yield site
    server.should_exit = True
    thread.join()


def test_the_origin_gets_the_same_requests(site):
    with chromium() as browser:
        page = browser.new_page()
        errors = []
        page.on("console", lambda message: message.type == "error" and errors.append(message.text))

        def visit(path, rewriting):
            site.asked, site.rewriting = [], rewriting
            # A stylesheet's backgrounds can be asked for after the load event.
            page.goto(site.url + path, wait_until="networkidle")
            return sorted(site.asked)

        for path, from_edges in ("/p/legacy.html", 8), ("/p/strict.html", 0):
            plain, rewritten = visit(path, False), visit(path, True)
            assert [target for target, _ in rewritten] == [target for target, _ in plain]
            assert "/signed.png?" in dict(rewritten)
            assert sum(by_edge for _, by_edge in rewritten) == from_edges
        assert not errors
