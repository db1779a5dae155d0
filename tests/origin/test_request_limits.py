import socket

from backbone import asgi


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
