"""The demo site, through a whole network, in a real browser."""

import re
from urllib.parse import urlsplit

from backbone.config import load_config
from tests.support.browser import chromium, watching
from tests.support.network import running_network

OBJECTS = {
    "/css/site.css",
    "/css/theme.css",
    "/fonts/edgeward-round.woff2",
    "/img/dunes.svg",
    "/img/hills.svg",
    "/img/logo.svg",
    "/img/ridge-day.svg",
    "/img/sea.svg",
    "/js/deliveries.js",
}


def path_of(url):
    return urlsplit(url).path.removeprefix("/demo.localhost")


def check_visit(page, visit, result):
    """Every object came from an edge with this result, and the page says what the headers say."""
    assert (visit.failed, visit.errors) == ([], [])
    objects = {path_of(r.url): r for r in visit.responses if not r.request.is_navigation_request()}
    objects.pop("/img/icon.svg", None)  # Browsers fetch an icon when they please.
    assert set(objects) == OBJECTS
    for path, response in objects.items():
        assert re.fullmatch(r"a\d+\.g\.cdn\.localhost", urlsplit(response.url).hostname)
        hops = [hop.strip().split("; ") for hop in response.header_value("cache-status").split(",")]
        assert any("hit" in hop for hop in hops) == (result == "hit"), (path, hops)
        row = page.locator(f'tr[data-url="{response.url}"]')
        assert row.get_attribute("data-result") == result, path
        assert all(hop[0].strip('"') in row.inner_text() for hop in hops)
    assert page.evaluate("[...document.fonts].map(font => font.status)") == ["loaded"]
    assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")


def test_the_demo_misses_once_and_then_hits():
    with running_network() as network, chromium() as browser:
        page = browser.new_page()
        with watching(page) as first:
            page.goto(network.ready["site"])
        check_visit(page, first, "miss")

        with watching(page) as second, page.expect_navigation():
            page.get_by_role("button", name="Ask again").click()
        check_visit(page, second, "hit")

        newcomer = browser.new_page()
        with watching(newcomer) as third:
            newcomer.goto(network.ready["site"])
        check_visit(newcomer, third, "hit")


def test_a_page_does_not_run_on_a_serial_hostname(tmp_path):
    (tmp_path / "index.html").write_text("<title>inert</title><script>document.title = 'live'</script>")
    with running_network("--origin", tmp_path) as network, chromium() as browser:
        page = browser.new_page()
        page.goto(network.ready["site"])
        assert page.title() == "live"
        config = load_config(network.config_path)
        page.goto(config.hosts.url(next(iter(config.sites)), "/index.html"))
        assert page.title() == "inert"
