"""Edgeward in front of an app, as a newcomer would start it."""

import base64
import contextlib
import hashlib
import os
from dataclasses import dataclass

import pytest
from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from backbone.config import load_config
from tests.support.network import Network, running_network

_FLAGS = {
    "whole-site": ["--whole-site"],
    "whole-site-tls": ["--whole-site", "--tls"],
    "rewritten": [],
    "rewritten-tls": ["--tls"],
}
# Keys of that table, or `direct`: without Edgeward, to tell its faults from an app's or a test's.
MODES = os.environ.get("EDGEWARD_TEST_APPS", "").split()
needs_edges = pytest.mark.usefixtures("edges")


@dataclass
class Site:
    url: str
    is_rewritten: bool = False
    network: Network | None = None

    def purge(self, *args):
        result = self.network.run("purge", *args)
        assert result.returncode == 0, result.stdout + result.stderr

    def browser_flags(self):
        """Trusts the edges' key. A browser that merely ignores a bad certificate caches nothing."""
        if not self.url.startswith("https:"):
            return []
        pem = load_config(self.network.config_path).tls.certificate.read_bytes()
        key = x509.load_pem_x509_certificate(pem).public_key()
        digest = hashlib.sha256(key.public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo)).digest()
        return [f"--ignore-certificate-errors-spki-list={base64.b64encode(digest).decode()}"]


@contextlib.contextmanager
def behind_up(mode, *args):
    with running_network(*args, *_FLAGS[mode]) as network:
        yield Site(network.ready["site"].rstrip("/"), "--whole-site" not in _FLAGS[mode], network)


def in_front_of(origin, preset, mode):
    if mode == "direct":
        return contextlib.nullcontext(Site(origin))
    return behind_up(mode, "--origin", origin, "--preset", preset)
