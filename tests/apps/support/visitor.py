"""One person's browser, and all that went wrong in it."""

import re
from collections import Counter
from urllib.parse import urlsplit

from playwright.sync_api import expect

_PATIENCE_MS = 30_000
_OBJECTS = ("Script", "Stylesheet", "Image", "Font")
_SERIAL_URL = re.compile(r"https?://a\d+\.g\.[^/]+/[^/]+(/.*?)(?:[?&]ew=[^&]*)?$")

expect.set_options(timeout=_PATIENCE_MS)


def is_hit(response):
    """At the edge that the browser asked, or at the peer that owns the object."""
    return bool(re.search(r"; hit\b", response.headers.get("cache-status", "")))


def expect_drawn(image):
    image.scroll_into_view_if_needed()
    expect(image).not_to_have_js_property("naturalWidth", 0)


def _path_on_site(url):
    """The same under both kinds of hostname."""
    if moved := _SERIAL_URL.match(url):
        return moved[1]
    return urlsplit(url)._replace(scheme="", netloc="", fragment="").geturl()


class Visitor:
    def __init__(self, browser, site_url):
        self.context = browser.new_context(base_url=site_url)
        self.context.set_default_timeout(_PATIENCE_MS)
        self.page = self.context.new_page()
        self.moved = set()
        """The paths of objects that came from serial hostnames."""
        self._site_url = site_url
        self._faults = []
        self._refusals_expected = set()
        self._downloads = Counter()
        self._from_memory = set()
        self._watch()

    def open(self, path, status=200):
        if status >= 400:
            self._refusals_expected.add(self._site_url + path)
        response = self.page.goto(path)
        assert response.status == status
        return response

    def fetch(self, path, status=200, **headers):
        """The text that a script on the open page gets."""
        if status >= 400:
            self._refusals_expected.add(self._site_url + path)
        script = """async ([path, headers]) => {
            const response = await fetch(path, {headers});
            return [response.status, await response.text()];
        }"""
        got, text = self.page.evaluate(script, [path, headers])
        assert got == status, text
        return text

    def set_cookies(self, **cookies):
        self.context.add_cookies(
            [{"name": name, "value": value, "url": self._site_url} for name, value in cookies.items()]
        )

    def faults(self):
        """Failed requests, console errors, and objects that one page downloaded twice."""
        self.page.wait_for_load_state("load")
        self.page.evaluate("document.fonts.ready.then(() => {})")
        twice = [
            f"downloaded {count} times: {path}" for (_, path), count in self._downloads.items() if count > 1
        ]
        return self._faults + twice

    def _watch(self):
        self.page.on("response", self._on_response)
        self.page.on("requestfailed", self._on_failure)
        self.page.on("console", self._on_console)
        self.page.on("pageerror", lambda error: self._faults.append(f"uncaught: {error}"))
        # Playwright does not say what came from the browser's own cache.
        devtools = self.context.new_cdp_session(self.page)
        devtools.on("Network.requestServedFromCache", lambda event: self._from_memory.add(event["requestId"]))
        devtools.on("Network.responseReceived", self._count_download)
        devtools.send("Network.enable")

    def _on_response(self, response):
        if response.status >= 400 and response.url not in self._refusals_expected:
            self._faults.append(f"{response.status}: {response.url}")
        elif response.ok and _SERIAL_URL.match(response.url):
            self.moved.add(_path_on_site(response.url))

    def _on_failure(self, request):
        # Browsers cancel prefetches, and whatever is under way when they leave a page.
        if request.failure != "net::ERR_ABORTED":
            self._faults.append(f"{request.failure}: {request.url}")

    def _on_console(self, message):
        if message.type == "error" and message.location["url"] not in self._refusals_expected:
            self._faults.append(f"console: {message.text} ({message.location['url']})")

    def _count_download(self, event):
        response = event["response"]
        is_cached = response.get("fromDiskCache") or event["requestId"] in self._from_memory
        if event["type"] in _OBJECTS and response["url"].startswith("http") and not is_cached:
            self._downloads[event["loaderId"], _path_on_site(response["url"])] += 1
