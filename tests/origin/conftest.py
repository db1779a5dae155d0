import contextlib
import http.client
import threading

import pytest

from backbone.asgi import asgi_server
from backbone.config import Config
from backbone.naming.address import Address, bind
from origin.server import create_app
from tests.support import free_port, wait_for


class Running:
    def __init__(self, port):
        self.port = port
        self.url = f"http://127.0.0.1:{port}"

    def ask(self, target, method="GET", body=None, **headers):
        """Sends the target exactly as written, which friendlier clients do not."""
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=20)
        with contextlib.closing(connection):
            connection.request(method, target, body, {k.replace("_", "-"): v for k, v in headers.items()})
            response = connection.getresponse()
            response.body = response.read()
            return response


@pytest.fixture
def serve():
    """Starts ASGI apps on real sockets."""
    servers = []

    def start(app):
        port, server = free_port(), asgi_server(app)
        sock = bind(Address("127.0.0.1", port))
        threading.Thread(target=server.run, args=([sock],), daemon=True).start()
        servers.append(server)
        wait_for(lambda: server.started)
        return Running(port)

    yield start
    for server in servers:
        server.should_exit = True


@pytest.fixture
def origin_of(serve):
    def start(origin, **keys):
        site = {"origin": origin if isinstance(origin, list) else str(origin), **keys}
        return serve(create_app(Config.model_validate({"sites": {"example.com": site}}), "example.com"))

    return start
