"""Chromium on the visitor's host, and what it reports of a page."""

import contextlib
import os
import shlex
import subprocess
from collections.abc import Iterator
from dataclasses import dataclass

from playwright.sync_api import Browser, Page, sync_playwright

from benchmarks.pages.network import Network
from benchmarks.processes import program

# The full browser draws its own toolbar for each new context, and that would compete with the page.
PROGRAM = "chromium-headless-shell"
_FLAGS = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
    "--no-first-run",
    "--no-proxy-server",
]

_REPORT = """async () => {
    const paint = await new Promise(resolve => new PerformanceObserver(list => {
        for (const entry of list.getEntriesByName("first-contentful-paint")) resolve(entry);
    }).observe({type: "paint", buffered: true}));
    await document.fonts.ready;
    const objects = performance.getEntriesByType("resource");
    return {
        load: performance.getEntriesByType("navigation")[0].loadEventStart,
        paint: paint.startTime,
        hostnames: new Set([location.host, ...objects.map(each => new URL(each.name).host)]).size,
        hinted: objects.filter(each => each.initiatorType == "early-hints").length,
        broken: [
            ...[...document.images].filter(image => !image.naturalWidth).map(image => image.src),
            ...[...document.fonts].filter(font => font.status != "loaded").map(font => `font ${font.family}`),
        ],
    };
}"""


@dataclass(frozen=True)
class Report:
    """Times are milliseconds from the start of the navigation."""

    load: float
    paint: float
    hostnames: int
    hinted: int
    """How many objects the page took from what a 103 had fetched."""
    broken: list[str]


def _trusting_home(network: Network) -> str:
    """Chromium caches nothing, and so uses no hint, behind a certificate error that it was told to ignore."""
    home = network.folder / "home"
    if not (store := home / ".pki/nssdb").exists():
        store.mkdir(parents=True)
        certutil = [program("certutil"), "-d", f"sql:{store}"]
        subprocess.run([*certutil, "-N", "--empty-password"], check=True)
        for path in network.authorities:
            subprocess.run([*certutil, "-A", "-t", "C,,", "-n", path.parent.name, "-i", path], check=True)
    return str(home)


@contextlib.contextmanager
def chromium(network: Network, *flags: str) -> Iterator[Browser]:
    inside = ["nsenter", f"--target={network.hosts.visitor.pid}", "--net", "--mount", program(PROGRAM)]
    # Playwright talks to it through pipes, which cross namespaces.
    (launcher := network.folder / "chromium").write_text(f'#!/bin/sh\nexec {shlex.join(inside)} "$@"\n')
    launcher.chmod(0o755)
    environment = {"PATH": os.environ["PATH"], "HOME": _trusting_home(network)}
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=launcher, args=[*_FLAGS, *flags], env=environment
        )
        with contextlib.closing(browser):
            yield browser


@contextlib.contextmanager
def blank_page(browser: Browser) -> Iterator[Page]:
    """In a context of its own: no cached object, address, connection or TLS ticket."""
    with contextlib.closing(browser.new_context()) as context:
        yield context.new_page()


def load(page: Page, url: str) -> Report:
    errors: list[str] = []
    page.on("pageerror", lambda error: errors.append(str(error)))
    page.on("console", lambda message: errors.append(message.text))
    page.goto(url)
    report = Report(**page.evaluate(_REPORT))
    if problems := [*errors, *report.broken]:
        raise RuntimeError(f"{url} is broken: {problems}")
    return report
