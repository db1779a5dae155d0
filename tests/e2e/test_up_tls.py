import shlex
import subprocess
from base64 import b64encode
from hashlib import sha256
from urllib.parse import urlsplit

import pytest
from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from backbone.config import load_config
from tests.support import need_program, wait_for
from tests.support.browser import chromium, watching
from tests.support.network import running_network


@pytest.fixture(scope="module")
def network():
    with running_network("--tls") as network:
        yield network


def test_the_printed_curl_line_gets_the_page(network):
    need_program("curl")
    line = next(line for line in network.log_text().splitlines() if "curl --cacert" in line)
    assert network.ready["ca"] in line
    page = subprocess.check_output([*shlex.split(line)[1:], "-sS", "--noproxy", "*"], text=True, timeout=20)
    assert f".g.cdn.localhost:{network.ready['edges'][0]['tls_port']}/demo.localhost/" in page


def test_nghttp_gets_the_page(network):
    url = f"https://127.0.0.1:{network.ready['edges'][0]['tls_port']}/"
    command = [need_program("nghttp"), "-H", ":authority: demo.localhost", url]
    assert b"</html>" in subprocess.check_output(command, timeout=20)


def test_a_browser_loads_the_demo_by_http2(network):
    leaf = x509.load_pem_x509_certificate(load_config(network.config_path).tls.certificate.read_bytes())
    pin = sha256(leaf.public_key().public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo)).digest()
    with chromium(f"--ignore-certificate-errors-spki-list={b64encode(pin).decode()}") as browser:
        page, seen = browser.new_page(), []
        session = page.context.new_cdp_session(page)
        session.on("Network.responseReceived", lambda event: seen.append(event["response"]))
        session.send("Network.enable")
        with watching(page) as visit:
            page.goto(network.ready["site"])
        # The page's first requests race to connect. Later hostnames share what is open.
        opened, loaded = {response["connectionId"] for response in seen}, len(seen)
        port = network.ready["edges"][0]["tls_port"]
        for serial in range(3):
            url = f"https://a{serial}.g.cdn.localhost:{port}/demo.localhost/img/logo.svg"
            page.evaluate("url => Object.assign(new Image(), {src: url}).decode()", url)
        wait_for(lambda: page.evaluate("true") and len(seen) >= loaded + 3)  # Events arrive during calls.
        assert {response["connectionId"] for response in seen} == opened
    assert (visit.failed, visit.errors) == ([], [])
    seen = [response for response in seen if not response["url"].startswith("data:")]
    assert {response["protocol"] for response in seen} == {"h2"}
    hosts = {urlsplit(response["url"]).hostname for response in seen}
    assert len(hosts) > 3
