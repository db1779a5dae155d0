"""An edge as its own process, for tests of signals and workers."""

import asyncio
import contextlib
import os
import signal
import subprocess
from pathlib import Path

from backbone.config import dump_config
from tests.support import eventually
from tests.support.http import Client, fetch
from tests.support.network import EDGEWARD


class EdgeProcess:
    def __init__(self, config, folder, name="e1"):
        self.path, self._log_path, self.name = folder / f"{name}.toml", folder / f"{name}.log", name
        self.port, self.admin = config.edges[name].address.port, config.edges[name].admin
        self.path.write_text(dump_config(config))

    def spawn(self):
        with self._log_path.open("wb") as log:
            command = [*EDGEWARD, "edge", "--config", self.path, "--name", self.name]
            self.process = subprocess.Popen(command, stdout=log, stderr=log, start_new_session=True)

    async def start(self):
        self.spawn()
        await eventually(lambda: "listens on" in self.log or self.process.poll() is not None)
        assert self.process.poll() is None, self.log
        return self

    @property
    def log(self):
        return self._log_path.read_text()

    @property
    def workers(self):
        pid = self.process.pid
        return [int(child) for child in Path(f"/proc/{pid}/task/{pid}/children").read_text().split()]

    async def get(self, target="/", headers=None, **options):
        return await fetch(self.port, target, headers, **options)

    async def connect(self):
        return await Client.connect(self.port)

    async def ask_admin(self, target, headers=None, **options):
        return await fetch(self.admin.port, target, headers, **options)

    async def exit_status(self):
        return await asyncio.to_thread(self.process.wait, 20)

    def kill(self):
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self.process.pid, signal.SIGKILL)
        self.process.wait()
