import http.client
import os
import random
import re
import signal
import subprocess
import sys
from urllib.parse import urljoin

import pytest

from backbone.config import Config
from backbone.errors import EdgewardError
from origin.server import create_app, run
from tests.support import accepts, free_port, wait_for


@pytest.fixture
def site(tmp_path):
    files = {
        "index.html": '<link rel="stylesheet" href="/a.css"><img src="dot.png">',
        "a.css": '@import "b.css";',
        "b.css": '@import "a.css"; p { background: url(deep.png) }',
        "dot.png": "0123456789",
        "deep.png": "deep",
        "empty.txt": "",
        "docs/index.html": '<img src="x.png">',
        "bare/é x.woff2": "font",
        ".env": "private",
        ".git/config": "private",
        ".well-known/security.txt": "contact",
        "../outside.txt": "private",
    }
    for name, text in files.items():
        path = tmp_path / "site" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    return tmp_path / "site"


def test_a_file_has_its_type_validators_and_lifetime(origin_of, site):
    origin = origin_of(site, max_age="1h")
    font = origin.ask("/bare//%C3%A9%20x.woff2?v=1", Host="anything.test")
    assert (font.status, font.body, font.headers["content-type"]) == (200, b"font", "font/woff2")
    assert font.headers["cache-control"] == "public, max-age=3600"
    assert len(font.headers.get_all("date")) == 1
    assert origin.ask("/empty.txt").status == 200

    first = origin.ask("/dot.png")
    again = origin.ask("/dot.png", If_None_Match=first.headers["etag"])
    assert (again.status, again.headers["etag"]) == (304, first.headers["etag"])
    assert origin.ask("/dot.png", If_Modified_Since=first.headers["last-modified"]).status == 304
    assert origin.ask("/dot.png", If_Match='"other"').status == 412
    refused = origin.ask("/dot.png", "POST", b"x")
    assert (refused.status, refused.headers["allow"]) == (405, "GET, HEAD, OPTIONS")


def test_the_etag_follows_the_content_when_size_and_time_stay(origin_of, site):
    origin, tags = origin_of(site), []
    for text in ("one", "two", "one"):
        (site / "dot.png").write_text(text)
        os.utime(site / "dot.png", (1, 1))
        tags.append(origin.ask("/dot.png").headers["etag"])
    assert tags[0] == tags[2] != tags[1]


def test_ranges_of_a_file_of_many_chunks(origin_of, site):
    data = random.Random(1).randbytes(1_000_000)
    (site / "film.mp4").write_bytes(data)
    origin = origin_of(site)
    part = origin.ask("/film.mp4", Range="bytes=100-899999")
    assert (part.status, part.headers["content-range"]) == (206, "bytes 100-899999/1000000")
    assert part.body == data[100:900_000]
    assert origin.ask("/film.mp4", Range="bytes=0-1", If_Range='"old"').body == data
    past = origin.ask("/film.mp4", Range="bytes=1000000-")
    assert (past.status, past.headers["content-range"]) == (416, "bytes */1000000")


def test_a_file_changed_during_a_download_is_cut_not_mixed(origin_of, site):
    with (site / "big.bin").open("wb") as file:
        file.truncate(200 * 2**20)
    connection = http.client.HTTPConnection("127.0.0.1", origin_of(site).port)
    connection.request("GET", "/big.bin")
    response = connection.getresponse()
    with (site / "big.bin").open("ab") as file:
        file.write(b"more")
    with pytest.raises(http.client.IncompleteRead):
        response.read()


def test_pages_are_rewritten_and_head_and_ranges_agree(origin_of, site):
    origin = origin_of(site)
    page = origin.ask("/docs/")
    assert re.fullmatch(rb'<img src="http://a\d+\.g\.cdn\.localhost/example\.com/docs/x\.png">', page.body)
    assert (page.headers["content-type"], page.headers["cache-control"]) == ("text/html", "no-cache")
    head = origin.ask("/docs/", "HEAD")
    assert (head.body, int(head.headers["content-length"])) == (b"", len(page.body))
    assert origin.ask("/docs/", Range="bytes=10-29").body == page.body[10:30]


@pytest.mark.parametrize("target", ["/docs?q=1", "///docs?q=1"])
def test_a_folder_redirects_to_its_slash_on_the_same_host(origin_of, site, target):
    response = origin_of(site).ask(target)
    assert response.status == 301
    assert (
        urljoin(f"http://example.com{target}", response.headers["location"]) == "http://example.com/docs/?q=1"
    )


def test_what_is_hidden_or_no_plain_file_is_not_found(origin_of, site):
    os.mkfifo(site / "pipe")
    origin = origin_of(site)
    for target in (
        "/../outside.txt /%2e%2e/outside.txt /docs/..%2f..%2foutside.txt /.env /%2eenv /.git/config /pipe "
        f"/.well-known/../.env /dot.png%00 /dot.png/ /dot.png/x /bare/ /bare /%ff /{'x' * 300}"
    ).split():
        assert origin.ask(target).status == 404, target
    assert origin.ask("/" + "x/" * 5000).status == 414
    assert origin.ask("/.well-known/security.txt").body == b"contact"


def test_the_folders_own_404_page(origin_of, site):
    (site / "404.html").write_text('<img src="/dot.png">')
    response = origin_of(site).ask("/no/such", Range="bytes=0-1", If_None_Match="*")
    assert response.status == 404
    assert b"/example.com/dot.png" in response.body


@pytest.mark.parametrize(
    ("setting", "within", "out"), [("inside", 200, 404), ("follow", 200, 200), ("never", 404, 404)]
)
def test_symlinks(origin_of, site, caplog, setting, within, out):
    (site / "within.png").symlink_to("dot.png")
    (site / "up").symlink_to(site.parent)
    (site / "loop").symlink_to("loop")
    (site.parent / "current").symlink_to(site)
    origin = origin_of(site.parent / "current", symlinks=setting)
    statuses = [origin.ask(path).status for path in ("/dot.png", "/within.png", "/up/outside.txt", "/loop")]
    assert statuses == [200, within, out, 404]
    assert ('symlinks = "follow"' in caplog.text) == (out == 404)


def targets_in(response):
    return re.findall(r"/example\.com(/[^\"')]+)", response.body.decode())


def test_only_a_current_fingerprint_is_immutable(origin_of, site):
    origin = origin_of(site, fingerprints=True)
    sheet, image = targets_in(origin.ask("/"))
    for target in (sheet, image, *targets_in(origin.ask(sheet))):
        assert origin.ask(target).headers["cache-control"] == "public, max-age=31536000, immutable"
    (site / "dot.png").write_text("9876543210")
    late = origin.ask(image)
    assert (late.body, late.headers["cache-control"]) == (b"9876543210", "no-cache")
    assert origin.ask("/dot.png").headers["cache-control"] == "public, max-age=300"


@pytest.mark.parametrize("change", [lambda path: path.write_text("DEEP"), lambda path: path.unlink()])
def test_a_change_behind_an_import_cycle_reaches_the_page(origin_of, site, change):
    origin = origin_of(site, fingerprints=True)
    before = origin.ask("/")
    assert origin.ask("/", If_None_Match=before.headers["etag"]).status == 304
    change(site / "deep.png")
    after = origin.ask("/", If_None_Match=before.headers["etag"])
    assert after.status == 200
    assert targets_in(after)[0] != targets_in(before)[0]
    assert targets_in(after)[1] == targets_in(before)[1]
    assert origin.ask("/", If_Modified_Since=after.headers["date"]).status == 200


def test_mistakes_name_their_mend(tmp_path):
    config = Config.model_validate({"sites": {"example.com": {"origin": str(tmp_path / "gone")}}})
    with pytest.raises(EdgewardError, match="gone, is not a folder"):
        create_app(config, "example.com")
    with pytest.raises(EdgewardError, match=r"did you mean `example\.com`"):
        create_app(config, "exmaple.com")
    with pytest.raises(EdgewardError, match="add address"):
        run(config, "example.com")


def test_run_ends_cleanly_on_sigterm(site):
    port = free_port()
    table = {"sites": {"a.test": {"origin": str(site), "address": f"127.0.0.1:{port}"}}}
    code = f"from origin.server import Config, run; run(Config.model_validate({table}), 'a.test')"
    with subprocess.Popen([sys.executable, "-c", code], stderr=subprocess.PIPE) as process:
        try:
            wait_for(lambda: accepts(port))
            connection = http.client.HTTPConnection("127.0.0.1", port)
            connection.request("GET", "/dot.png")
            assert connection.getresponse().read() == b"0123456789"
        finally:
            process.send_signal(signal.SIGTERM)
        assert (process.wait(20), process.stderr.read()) == (0, b"")


def test_a_stylesheet_is_rewritten_only_for_serial_hostnames(origin_of, site):
    origin = origin_of(site)
    moved = origin.ask("/b.css", CDN_Loop="cdn.localhost", Edgeward_Serial="?1")
    assert b".g.cdn.localhost" in moved.body
    for headers in ({"Accept": "text/css,*/*"}, {"CDN_Loop": "cdn.localhost"}):
        stayed = origin.ask("/b.css", **headers)
        assert stayed.body == (site / "b.css").read_bytes()
        assert stayed.headers["vary"] == moved.headers["vary"] == "Edgeward-Serial"
        assert stayed.headers["etag"] != moved.headers["etag"]
