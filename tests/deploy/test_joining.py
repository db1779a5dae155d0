import signal
import subprocess

import httpx
import pytest

from backbone.errors import EdgewardError
from edgeward.members import load_joining
from tests.support import accepts, free_port, wait_for
from tests.support.network import EDGEWARD

CONFIG = """
secret = "a secret that only tests know"
sites."a.test".origin = "http://127.0.0.1:1"
clusters = { main = {}, east = {} }
"""
REDIS = 'redis = "redis://127.0.0.1:1"\n'
LISTED = REDIS + 'edges.old.address = "192.0.2.1"\n'


@pytest.mark.parametrize(
    ("more", "name", "keys", "message"),
    [
        ("", "new", {}, "redis: the others hear"),
        (LISTED, "Old", {}, "has an edge old already"),
        (LISTED, "new", {}, "old has 192.0.2.1:80 too"),
        (REDIS, "a b", {}, "--name: 'a b' is not a name"),
        (REDIS, "new", {"address": "pod.local"}, "--join: DNS answers with this address"),
        (REDIS, "new", {"address": ":80"}, "--join: nobody can connect"),
        (REDIS, "new", {"address": "192.0.2.1:8080"}, "add port = 8080"),
        (REDIS, "new", {"cluster": "eest"}, "--cluster: .* did you mean `east`"),
        (REDIS, "new", {"tls_port": 0}, "--tls-port: "),
    ],
)
def test_an_edge_that_cannot_join_is_told_why(tmp_path, more, name, keys, message):
    (tmp_path / "cdn.toml").write_text(CONFIG + more)
    with pytest.raises(EdgewardError, match=message):
        load_joining(tmp_path / "cdn.toml", name, {"address": "192.0.2.1", **keys})


def test_every_worker_of_a_joined_edge_reloads(tmp_path, redis_server):
    path, port, admin = tmp_path / "cdn.toml", free_port(), free_port()
    text = f'{CONFIG}redis = "{redis_server.url}"\nport = {port}\nworkers = 2\ncache.folder = "cache"\n'
    path.write_text(text)
    flags = ["--name=new", f"--join=127.0.0.1:{port}", f"--admin=127.0.0.1:{admin}"]
    with subprocess.Popen([*EDGEWARD, "edge", f"--config={path}", *flags]) as edge:
        try:
            wait_for(lambda: accepts(admin))
            with httpx.Client(base_url=f"http://127.0.0.1:{admin}", trust_env=False) as client:
                wait_for(lambda: "edgeward_workers 2" in client.get("/metrics").text)
                path.write_text(text + 'cache.memory = "4MiB"\n')
                edge.send_signal(signal.SIGHUP)
                line = f'edgeward_cache_capacity_bytes{{tier="memory"}} {4 * 2**20:e}'
                wait_for(lambda: line in client.get("/metrics").text)
        finally:
            edge.send_signal(signal.SIGINT)
