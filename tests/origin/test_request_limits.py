import contextlib
import re
import socket

from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response

from backbone import asgi
from backbone.config import Config
from controller.app import create_app


def test_a_huge_request_head_is_refused(origin_of, tmp_path):
    (tmp_path / "a.txt").write_text("a")
    origin = origin_of(tmp_path)
    assert origin.ask("/a.txt", Cookie="x" * 60_000).status == 200
    assert origin.ask("/a.txt", Cookie="x" * asgi.MAX_HEAD_BYTES).status == 431


def test_a_head_that_never_ends_is_not_waited_for(origin_of, tmp_path, monkeypatch):
    monkeypatch.setattr(asgi, "HEAD_SECONDS", 0.3)
    with socket.create_connection(("127.0.0.1", origin_of(tmp_path).port), timeout=20) as client:
        client.sendall(b"GET / HTTP/1.1\r\nHost: a\r\n\r\nGET / HTTP/1.1\r\nHo")
        assert client.makefile("rb").read().count(b"HTTP/1.1 404") == 1


async def echo(scope, receive, send):
    if scope["type"] == "http":
        with contextlib.suppress(ClientDisconnect):
            await Response(b"[%b]" % await Request(scope, receive).body())(scope, receive, send)


def answer_to(server, request):
    with socket.create_connection(("127.0.0.1", server.port), timeout=20) as client:
        client.sendall(request)
        return client.makefile("rb").read()


POST, CHUNKED = b"POST / HTTP/1.1\r\nHost: a\r\n", b"Transfer-Encoding: chunked\r\n\r\n"


def test_pipelined_offers_of_h2c_keep_their_bodies(serve):
    offer = POST + b"Connection: Upgrade, HTTP2-Settings\r\nUpgrade: h2c\r\nHTTP2-Settings: AAMAAABk\r\n"
    counted, chunked = b"Content-Length: 1\r\n\r\na\r\n", CHUNKED + b"1;x\r\nb\r\n1\r\nc\r\n0\r\nX: 1\r\n\r\n"
    answer = answer_to(serve(echo), offer + counted + offer + chunked + b"GET / HTTP/1.0\r\n\r\n")
    assert re.findall(rb"\[(.*?)\]", answer) == [b"a", b"bc", b""]


def test_doubtful_framing_is_refused(serve):
    server = serve(echo)
    for rest in (
        b"Content-Length: 1\r\n" + CHUNKED,
        b"Content-Length: 1\r\nContent-Length: 2\r\n\r\n",
        b"Content-Length : 1\r\n\r\n",
        b"X: a\r\n b\r\n\r\n",
        b"X: a\nY: b\r\n\r\n",
        b"X: a\n\n",
        b"Host: b\r\n\r\n",
        CHUNKED + b"1\na\n0\n\n",
        CHUNKED + b"1\r\nab\r\n0\r\n\r\n",
        CHUNKED + b"0x1\r\na\r\n0\r\n\r\n",
    ):
        assert answer_to(server, POST + rest).startswith(b"HTTP/1.1 400"), rest


def test_the_controller_answers_a_target_that_is_not_utf_8(serve):
    controller = serve(
        create_app(Config.model_validate({"sites": {"a.test": {"origin": "http://127.0.0.1:1"}}}))
    )
    assert answer_to(controller, b"GET /healthz/?\xff HTTP/1.0\r\n\r\n").startswith(b"HTTP/1.1 307")
    assert answer_to(controller, b"FROB /\xff HTTP/1.0\r\n\r\n").startswith(b"HTTP/1.1 404")
