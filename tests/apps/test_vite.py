"""A Vite build, served from its folder with the `spa` preset."""

import pytest
from playwright.sync_api import expect

from tests.apps.support.front import in_front_of
from tests.apps.support.javascript import built
from tests.apps.support.visitor import expect_drawn

GREEN = "rgb(0, 100, 0)"


@pytest.fixture(scope="module")
def site(mode):
    if mode == "direct":
        pytest.skip("a folder has no server of its own")
    with in_front_of(built("vite") / "dist", "spa", mode) as site:
        yield site


def test_the_app_starts_with_its_styles_font_and_picture(visitor):
    visitor.open("/")
    expect(visitor.page.get_by_role("heading")).to_have_text("Home")
    expect(visitor.page.locator("nav")).to_have_css("background-color", "rgb(220, 235, 255)")
    assert visitor.page.evaluate("document.fonts.load('1em Inter').then(fonts => fonts.length)") == 1
    expect_drawn(visitor.page.get_by_alt_text("Plain"))


def test_objects_move_only_when_pages_are_rewritten(site, visitor):
    visitor.open("/")
    assert ("/plain.png" in visitor.moved) == site.is_rewritten


def test_a_lazy_chunk_comes_with_its_styles(visitor):
    visitor.open("/")
    with visitor.page.expect_response("**/assets/report-*.js"):
        visitor.page.get_by_role("link", name="Report").click()
    expect(visitor.page.get_by_role("heading", name="Report 2024")).to_have_css("color", GREEN)


@pytest.mark.parametrize("name", ["2025", "v1.2"])
def test_a_deep_link_opens_the_app(visitor, name):
    visitor.open(f"/reports/{name}")
    expect(visitor.page.get_by_role("heading", name=f"Report {name}")).to_have_css("color", GREEN)
    expect_drawn(visitor.page.get_by_alt_text("Plain"))


@pytest.mark.parametrize("path", ["/assets/gone.js", "/gone.png", "/api/gone"])
def test_a_missing_file_or_api_call_is_still_missing(visitor, path):
    visitor.open("/")
    visitor.fetch(path, status=404)
