import asyncio
import gzip
import http.client
import json
import threading

import aiohttp
import pytest
from starlette.applications import Starlette
from starlette.responses import JSONResponse, Response, StreamingResponse
from starlette.routing import Route, WebSocketRoute

from origin import forwarding, proxy
from tests.support import eventually, free_port


class App:
    """The user's app."""

    def __init__(self):
        self.stream_closed = threading.Event()
        self.close_codes = []
        self.asgi = Starlette(
            routes=[
                *(
                    Route(f"/{name}", getattr(self, name))
                    for name in ("page", "packed", "events", "cut", "slow")
                ),
                Route("/login", self.login),
                Route("/first-chunk", self.first_chunk, methods=["POST"]),
                WebSocketRoute("/socket", self.socket),
                Route("/{rest:path}", self.echo, methods=["GET", "POST", "PUT", "DELETE", "PROPFIND"]),
            ]
        )

    async def echo(self, request):
        scope = request.scope
        return JSONResponse(
            {
                "method": request.method,
                "target": (scope["raw_path"] + b"?" + scope["query_string"]).decode(),
                "headers": dict(request.headers),
                "body": (await request.body()).decode(),
            }
        )

    async def first_chunk(self, request):
        return Response(await anext(request.stream()))

    async def page(self, request):
        body = gzip.compress(b'<img src="/a.png">')
        return Response(body, media_type="text/html", headers={"content-encoding": "gzip"})

    async def packed(self, request):
        return Response(gzip.compress(b"data", mtime=0), headers={"content-encoding": "gzip"})

    async def login(self, request):
        response = Response(status_code=302, headers={"location": f"{request.base_url}home?a=%2F"})
        response.raw_headers += [(b"set-cookie", b"a=1"), (b"set-cookie", b"b=caf\xe9")]
        return response

    async def events(self, request):
        async def stream():
            try:
                yield b"data: one\n\n"
                await asyncio.Event().wait()
            finally:
                self.stream_closed.set()

        return StreamingResponse(stream(), media_type="text/event-stream")

    async def cut(self, request):
        async def stream():
            yield b"half"
            raise ConnectionError

        return StreamingResponse(stream())

    async def slow(self, request):
        while (await request.receive())["type"] != "http.disconnect":
            pass
        return Response()

    async def socket(self, socket):
        await socket.accept("hmr", [(b"set-cookie", b"seat=1")])
        while (message := await socket.receive())["type"] == "websocket.receive":
            if message.get("text") == "bye":
                return await socket.close(4001, "asked to")
            await socket.send({**message, "type": "websocket.send"})
        return self.close_codes.append(message["code"])


@pytest.fixture
def app(serve):
    app = App()
    app.url = serve(app.asgi).url
    return app


@pytest.fixture
def origin(origin_of, app):
    return origin_of(app.url, url="https://example.com:8443")


def echoed(response):
    return json.loads(response.body)


def test_a_request_arrives_as_sent(origin):
    target = "/a%3Ab/%7e/../c//d?t=x%2Fy&u=a+b%20"
    passed = {"cdn-loop": "one; a=1, two", "via": "1.1 eu-1", "cookie": "k=caf\xc3\xa9", "x-old": "caf\xe9"}
    dropped = {"connection": "x-hop", "x-hop": "1", "x-forwarded-host": "other.test"}
    seen = echoed(origin.ask(target, **passed, **dropped, x_forwarded_for="192.0.2.7"))
    assert seen["target"] == target
    assert seen["headers"] == passed | {
        "host": "example.com",
        "accept-encoding": "identity",
        "x-forwarded-for": "192.0.2.7, 127.0.0.1",
        "x-forwarded-host": "example.com:8443",
        "x-forwarded-proto": "https",
    }


@pytest.mark.parametrize("method", ["POST", "PUT", "DELETE", "PROPFIND"])
def test_bodies_pass_with_a_length_or_in_chunks(origin, method):
    for body in (b"x" * 300_000, iter([b"x" * 100_000] * 3)):
        seen = echoed(origin.ask("/", method, body))
        assert (seen["method"], seen["body"]) == (method, "x" * 300_000)
        assert "content-type" not in seen["headers"]


def test_an_upload_is_streamed(origin):
    connection = http.client.HTTPConnection("127.0.0.1", origin.port, timeout=20)
    connection.request("POST", "/first-chunk", b"start", {"content-length": "1000"})
    assert connection.getresponse().read() == b"start"


def test_redirects_and_cookies_go_to_the_client_alone(origin):
    response = origin.ask("/login")
    assert (response.status, response.headers["location"]) == (302, "https://example.com:8443/home?a=%2F")
    assert response.headers.get_all("set-cookie") == ["a=1", "b=caf\xe9"]
    assert len(response.headers.get_all("date")) == 1
    assert "cookie" not in echoed(origin.ask("/"))["headers"]


def test_pages_are_rewritten_and_the_rest_is_not_even_decoded(origin_of, app):
    origin = origin_of(app.url)
    assert b".g.cdn.localhost/example.com/a.png" in origin.ask("/page").body
    assert origin.ask("/packed").body == gzip.compress(b"data", mtime=0)
    assert origin.ask("/packed", "HEAD").headers["content-length"] == "24"


def test_events_arrive_at_once_and_end_when_the_client_leaves(origin, app):
    connection = http.client.HTTPConnection("127.0.0.1", origin.port, timeout=20)
    connection.request("GET", "/events")
    assert connection.getresponse().readline() == b"data: one\n"
    connection.close()
    assert app.stream_closed.wait(20)


def test_the_client_sees_a_cut_body(origin):
    with pytest.raises(http.client.IncompleteRead):
        origin.ask("/cut")


def test_an_app_that_never_answers_is_a_504(origin, monkeypatch):
    monkeypatch.setattr(proxy, "ANSWER_SECONDS", 0.05)
    assert origin.ask("/slow").status == 504


def test_the_next_url_gets_the_whole_request(origin_of, app):
    origin = origin_of([f"http://127.0.0.1:{free_port()}", f"{app.url}/base"], origin_host="inner:81")
    seen = echoed(origin.ask("/x", "POST", b"whole"))
    assert (seen["body"], seen["target"], seen["headers"]["host"]) == ("whole", "/base/x?", "inner:81")
    assert origin.ask("/%2e%2e/x").status == 400


def test_a_502_names_the_cause(origin_of):
    url = f"http://127.0.0.1:{free_port()}"
    response = origin_of(url).ask("/")
    assert (response.status, response.headers["cache-control"]) == (502, "no-store")
    assert f"{url}: connection refused" in response.body.decode()


async def test_websockets_pass_both_ways_with_their_close_codes(origin, app):
    async with aiohttp.ClientSession(cookie_jar=aiohttp.CookieJar(unsafe=True)) as session:
        socket = await session.ws_connect(f"{origin.url}/socket", protocols=["other", "hmr"])
        assert socket.protocol == "hmr"
        assert [cookie.key for cookie in session.cookie_jar] == ["seat"]
        await socket.send_str("é")
        await socket.send_bytes(b"\xff")
        assert (await socket.receive_str(), await socket.receive_bytes()) == ("é", b"\xff")
        await socket.send_str("bye")
        closing = await socket.receive()
        assert (closing.data, closing.extra) == (4001, "asked to")

        socket = await session.ws_connect(f"{origin.url}/socket", protocols=["hmr"])
        await socket.close(code=4002)
        assert await eventually(lambda: app.close_codes) == [4002]

        with pytest.raises(aiohttp.WSServerHandshakeError) as refusal:
            await session.ws_connect(f"{origin.url}/no-socket")
        assert refusal.value.status == 403


@pytest.mark.parametrize(
    ("given", "public"),
    [
        ("http://10.0.0.5:3000/app/a?b#c", "https://example.com/a?b#c"),
        ("http://INNER:80/app", "https://example.com/"),
        ("//10.0.0.5:3000/app/a", "https://example.com/a"),
        ("/app/a", "/a"),
        ("/app//other.test", "https://example.com//other.test"),
        ("/apple", None),
        ("next", None),
        ("https://inner/app/a", None),
        ("http://10.0.0.5:30001/app/a", None),
        ("http://[broken", None),
    ],
)
def test_locations_that_name_the_app_are_mapped_back(given, public):
    route = forwarding.Route("http://10.0.0.5:3000/app", "inner", "https://example.com")
    assert route.public_location(given) == (public or given)


def sent_in_a_trial(app_host, **headers):
    route = forwarding.Route("http://10.0.0.5:3000", app_host, "http://127.0.0.1:8080")
    fields = [(name.encode(), value.encode()) for name, value in headers.items()]
    return {name.decode(): value.decode() for name, value in route.request_fields({"headers": fields})}


@pytest.mark.parametrize("app_host", ["127.0.0.1:8080", "shop.test"])
@pytest.mark.parametrize("typed", ["127.0.0.1:8080", "localhost:8080"])
def test_in_a_trial_host_origin_and_referer_agree(app_host, typed):
    sent = sent_in_a_trial(app_host, host=typed, origin=f"http://{typed}", referer=f"http://{typed}/a?b")
    assert (sent["host"], sent["x-forwarded-host"]) == (app_host, app_host)
    assert (sent["origin"], sent["referer"]) == (f"http://{app_host}", f"http://{app_host}/a?b")


@pytest.mark.parametrize(
    "other", ["other.test", "127.0.0.1:80801", "localhost:9000", "127.0.0.1:8080.other.test"]
)
def test_another_sites_origin_stays_for_the_app_to_refuse(other):
    assert sent_in_a_trial("shop.test", host="localhost:8080", origin=f"http://{other}")["origin"].endswith(
        other
    )


def test_an_app_that_insists_on_its_own_address_makes_no_loop(serve, origin_of):
    async def canonical(request):
        return Response(status_code=301, headers={"location": f"{app.url}/home"})

    app = serve(Starlette(routes=[Route("/{path}", canonical)]))
    origin = origin_of(app.url, url="http://example.com")
    assert origin.ask("/old").headers["location"] == "http://example.com/home"
    assert origin.ask("/home").headers["location"] == f"{app.url}/home"
