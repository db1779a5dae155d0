"""An origin whose packets stop, with no reset, while the edge has a connection to it."""

import sys

from tests.support import need_program, wait_for
from tests.support.lab import Lab
from tests.support.network import EDGEWARD

CONFIG = """
sites."a.test" = { origin = "http://10.0.0.1:8000", connect_timeout = "300ms" }
edges.one.address = "10.0.0.2:80"
"""


def test_the_edge_does_not_wait_out_the_read_timeout(tmp_path):
    curl = need_program("curl")
    (tmp_path / "cdn.toml").write_text(CONFIG)
    (tmp_path / "a.txt").write_text("hello")
    with Lab(tmp_path) as lab:
        origin, edge = lab.host("origin", "10.0.0.1"), lab.host("edge", "10.0.0.2")
        origin.start(sys.executable, "-m", "http.server", "--protocol", "HTTP/1.1", "--directory", tmp_path)
        edge.start(*EDGEWARD, "edge", "--config", tmp_path / "cdn.toml")

        def status(path):
            flags = [
                "-s",
                "--noproxy",
                "*",
                "-m",
                "10",
                "-o",
                "/dev/null",
                "-w",
                "%{http_code}",
                "-H",
                "Host: a.test",
            ]
            return edge.run(curl, *flags, f"http://10.0.0.2{path}", check=False)

        wait_for(lambda: status("/a.txt") == "200")
        origin.run("ip", "address", "flush", "dev", "eth0")
        assert status("/b.txt") == "504"
