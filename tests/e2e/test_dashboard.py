import re

from playwright.sync_api import expect

from tests.support.browser import chromium, watching
from tests.support.network import fetch_from_edge, running_network

CONFIG = """
token = "a token with spaces, & + # and é"
prefetch.interval = "500ms"
sites."a.localhost".origin = "."
clusters.east.description = "<b>Rack 4</b>"
"""


def submit(page, form, button, **fields):
    for name, value in fields.items():
        page.fill(f"#{form} [name={name}]", value)
    page.locator(f"#{form}").get_by_role("button", name=button).click()
    return expect(page.locator(f"#{form} output"))


def test_an_operator_signs_in_watches_and_operates(tmp_path):
    for name in ("index.html", "logo.png", "later.png", "&lt;i&gt;.png"):
        (tmp_path / name).write_bytes(b"x" * 5000)
    (tmp_path / "cdn.toml").write_text(CONFIG, encoding="utf-8")
    with running_network(tmp_path / "cdn.toml") as network, chromium() as browser:
        page, home, site = browser.new_page(), network.ready["dashboard"], network.ready["site"]
        page.goto(home)
        submit(page, "sign-in", "Sign in", token="a guess").to_have_text("The token is wrong.")
        expect(page.locator("main")).to_be_hidden()

        with watching(page) as visit:
            page.goto(re.search(r"Dashboard +(\S+)", network.log_text())[1])
            expect(page.locator("#welcome")).to_contain_text("No requests")
            assert page.url == home
            for name in ("logo.png", "&lt;i&gt;.png") * 5:
                assert fetch_from_edge(network.ready["edges"][0], f"http://a.localhost/{name}").is_success
            expect(page.locator("#clusters h3")).to_have_text("east<b>Rack 4</b>")

            submit(page, "prefetch", "Prefetch", urls=f"{site}later.png").to_contain_text("1 fetched")
            submit(page, "purge", "Purge", subjects=f"{site}later.png").to_have_text("Purged on 2 edges.")
            submit(page, "prefetch", "Prefetch").to_contain_text("1 fetched")
            page.select_option("#drain select", "edge east-2")
            submit(page, "drain", "Drain").to_contain_text("east-2 is drained")
            expect(page.locator("#clusters tr", has_text="east-2")).to_contain_text("drained")
            submit(page, "explain", "Explain", url=f"{site}logo.png").to_contain_text("Edge     east-1")
            submit(page, "drain", "Put back").to_contain_text("no longer drained")

            expect(page.locator("#top")).to_contain_text("a.localhost/&lt;i&gt;.png", timeout=20_000)
            expect(page.locator("#charts")).to_contain_text("10 in all, 0 failed", timeout=20_000)
            expect(page.locator("#welcome")).to_be_hidden()
        assert (visit.errors, visit.failed) == ([], [])
        assert all(response.url.startswith(home) for response in visit.responses)
        submit(page, "explain", "Explain", address="<i>me</i>").to_contain_text("<i>me</i>")

        page.set_viewport_size({"width": 360, "height": 700})
        assert page.evaluate("document.documentElement.scrollWidth") == 360
        page.get_by_role("button", name="Sign out").click()
        expect(page.locator("#sign-in")).to_be_visible()
        assert page.evaluate("sessionStorage.length") == 0
