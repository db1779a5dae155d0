"""Headless Chromium that can reach nothing but loopback."""

import contextlib
from dataclasses import dataclass, field

from playwright.sync_api import sync_playwright

from tests.support import need_program

_FLAGS = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
    "--no-first-run",
    "--no-proxy-server",
    # Blocks by name and by address. Playwright's routing could too, but it turns the browser's cache off.
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE localhost, EXCLUDE *.localhost, EXCLUDE 127.0.0.1",
]


@contextlib.contextmanager
def chromium(*flags):
    program = need_program("chromium", "chromium-browser", "google-chrome")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=[*_FLAGS, *flags])
        try:
            yield browser
        finally:
            browser.close()


@dataclass
class Visit:
    responses: list = field(default_factory=list)
    failed: list = field(default_factory=list)
    """The URLs that got no answer, or an error status."""
    errors: list = field(default_factory=list)
    """From the console and from scripts."""


@contextlib.contextmanager
def watching(page):
    """Records what a page loads inside the block, and then waits for it and its fonts."""
    visit = Visit()

    def on_response(response):
        visit.responses.append(response)
        if response.status >= 400:
            visit.failed.append(response.url)

    listeners = {
        "response": on_response,
        "requestfailed": lambda request: visit.failed.append(request.url),
        "console": lambda message: message.type == "error" and visit.errors.append(message.text),
        "pageerror": lambda error: visit.errors.append(str(error)),
    }
    for event, listener in listeners.items():
        page.on(event, listener)
    try:
        yield visit
        page.wait_for_load_state("load")
        page.evaluate("document.fonts.ready.then(() => {})")
    finally:
        for event, listener in listeners.items():
            page.remove_listener(event, listener)
