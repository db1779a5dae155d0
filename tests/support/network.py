"""A real `edgeward up`, on free ports and with a state folder of its own."""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from urllib.parse import urlsplit

import httpx

from tests.support import free_port, wait_for

EDGEWARD = (sys.executable, "-P", "-m", "edgeward")
_PORT_FLAGS = ("--port", "--edge-port", "--dashboard-port", "--dns-port")


def run_edgeward(*args, program=EDGEWARD, **options):
    """Runs a command to its end."""
    return subprocess.run([*program, *map(str, args)], capture_output=True, text=True, timeout=90, **options)


def fetch_from_edge(edge, url):
    """Asks one of the ready file's edges for an `aN.g.` URL, which Python could not resolve."""
    parts = urlsplit(url)
    direct = parts._replace(netloc=edge["address"]).geturl()
    return httpx.get(direct, headers={"Host": parts.netloc}, trust_env=False, timeout=20)


class Network:
    def __init__(self, folder, up_args, program, cwd):
        self.ready_path = folder / "ready.json"
        self.state_folder = folder / "state"
        self.env = os.environ | {"EDGEWARD_STATE_DIR": str(self.state_folder), "XDG_DATA_HOME": str(folder)}
        self._log_path = folder / "up.log"
        args = [*up_args, "--ready-file", self.ready_path]
        for flag in (*_PORT_FLAGS, "--tls-port") if "--tls" in args else _PORT_FLAGS:
            if flag not in args:
                args += [flag, free_port()]
        with self._log_path.open("wb") as log:
            command = [*program, "up", *map(str, args)]
            self.process = subprocess.Popen(command, stdout=log, stderr=log, env=self.env, cwd=cwd)

    def wait_until_ready(self):
        wait_for(lambda: self.ready_path.exists() or self.process.poll() is not None, timeout=90)
        assert self.process.poll() is None, self.log_text()
        self.ready = json.loads(self.ready_path.read_text())
        self.config_path = Path(self.ready["config"])

    def log_text(self):
        return self._log_path.read_text(errors="replace")

    def run(self, *args):
        """Runs another command, which finds this network by itself."""
        return run_edgeward(*args, env=self.env)


@contextlib.contextmanager
def running_network(*up_args, program=EDGEWARD, cwd=None):
    with tempfile.TemporaryDirectory(prefix="edgeward-test-") as folder:
        network = Network(Path(folder), up_args, program, cwd)
        try:
            network.wait_until_ready()
            yield network
        finally:
            network.process.terminate()
            try:
                network.process.wait(timeout=20)
            finally:
                network.process.kill()
