"""A Next.js build under `next start`, with the `nextjs` preset."""

from urllib.parse import urlencode

import pytest
from playwright.sync_api import expect

from tests.apps.support.front import in_front_of, needs_edges
from tests.apps.support.javascript import built, node_environment
from tests.apps.support.pictures import upload
from tests.apps.support.programs import running
from tests.apps.support.visitor import expect_drawn, is_hit
from tests.support import accepts, free_port


@pytest.fixture(scope="module")
def site(mode, tmp_path_factory):
    port = free_port()
    with (
        running(
            *("node", "node_modules/.bin/next", "start", "--hostname", "127.0.0.1", "--port", port),
            is_ready=lambda: accepts(port),
            log=tmp_path_factory.mktemp("nextjs") / "log",
            cwd=built("nextjs"),
            env=node_environment(),
        ),
        in_front_of(f"http://127.0.0.1:{port}", "nextjs", mode) as site,
    ):
        yield site


def open_hydrated(visitor, path):
    response = visitor.open(path)
    expect(visitor.page.locator("footer")).to_have_text("Hydrated")
    return response


def expect_heading(visitor, text):
    expect(visitor.page.get_by_role("heading")).to_have_text(text)


def expect_pictures(visitor):
    for name in ("Optimised", "Lazy", "Plain", "Deferred"):
        expect_drawn(visitor.page.get_by_alt_text(name))


def log_in(visitor, user):
    open_hydrated(visitor, "/account")
    visitor.page.get_by_label("User").fill(user)
    visitor.page.get_by_role("button", name="Log in").click()
    expect_heading(visitor, f"Account of {user}")


def upload_picture(visitor):
    visitor.page.get_by_label("Picture").set_input_files(upload("picture"))
    visitor.page.get_by_role("button", name="Upload").click()
    expect_drawn(visitor.page.get_by_alt_text("Uploaded"))


def save_note(visitor, text):
    open_hydrated(visitor, "/note")
    visitor.page.get_by_label("Note").fill(text)
    visitor.page.get_by_role("button", name="Save").click()
    expect_heading(visitor, text)


def test_a_page_hydrates(visitor):
    open_hydrated(visitor, "/")
    visitor.page.get_by_role("button").click()
    expect(visitor.page.get_by_role("button")).to_have_text("Count: 1")


def test_objects_move_only_when_pages_are_rewritten(site, visitor):
    # Not one of React's pages: it knows their objects by URL, so they stay.
    visitor.open("/plain.html")
    assert ("/plain.png" in visitor.moved) == site.is_rewritten


def test_links_navigate_without_loading_a_page(visitor):
    open_hydrated(visitor, "/")
    expect_pictures(visitor)
    visitor.page.evaluate("window.isFirstPage = true")
    visitor.page.get_by_role("link", name="About").click()
    expect(visitor.page.get_by_role("heading", name="About")).to_have_css("color", "rgb(0, 100, 0)")
    visitor.page.go_back()
    expect_pictures(visitor)
    assert visitor.page.evaluate("window.isFirstPage")


def test_a_page_and_its_rsc_payload_are_kept_apart(visitor, stranger):
    open_hydrated(visitor, "/")
    assert "<html" not in visitor.fetch("/about?apart", RSC="1")
    open_hydrated(stranger, "/about?apart")
    assert "<html" not in stranger.fetch("/about?apart", RSC="1")


def test_images_are_optimised(visitor):
    with visitor.page.expect_response(lambda response: "/_next/image" in response.url) as image:
        open_hydrated(visitor, "/")
    assert image.value.headers["content-type"] == "image/webp"
    expect_pictures(visitor)


@needs_edges
@pytest.mark.parametrize("folder", ["/_next/static/", "/_next/image"])
def test_built_files_and_images_are_hits_with_cookies_too(visitor, stranger, folder):
    with visitor.page.expect_response(lambda response: folder in response.url) as first:
        open_hydrated(visitor, "/")
    stranger.set_cookies(user="reader")
    with stranger.page.expect_response(first.value.url) as second:
        open_hydrated(stranger, "/")
    assert is_hit(second.value)


@needs_edges
def test_a_static_page_is_a_hit(visitor, stranger):
    open_hydrated(visitor, "/about?hit")
    assert is_hit(open_hydrated(stranger, "/about?hit"))


def test_a_route_handler_is_given_no_lifetime(visitor):
    open_hydrated(visitor, "/about")
    assert visitor.fetch("/api/clock") != visitor.fetch("/api/clock")


def test_the_shell_arrives_before_the_slow_part(visitor, tmp_path):
    gate = tmp_path / "gate"
    visitor.page.goto(f"/slow?{urlencode({'until': gate})}", wait_until="commit")
    try:
        expect_heading(visitor, "The shell")
        expect(visitor.page.get_by_text("Waiting")).to_be_visible()
    finally:
        gate.touch()
    expect(visitor.page.get_by_text("The slow part")).to_be_visible()
    expect(visitor.page.locator("footer")).to_have_text("Hydrated")


def test_a_stranger_does_not_see_an_account(visitor, stranger):
    log_in(visitor, "owner")
    open_hydrated(visitor, "/account")
    open_hydrated(stranger, "/account")
    expect_heading(stranger, "Log in")


def test_a_stranger_does_not_see_a_static_page_behind_a_guard(visitor, stranger):
    log_in(visitor, "member")
    open_hydrated(visitor, "/members")
    expect_heading(visitor, "Members only")
    open_hydrated(stranger, "/members")
    expect_heading(stranger, "Log in")


def test_an_upload_is_shown_to_its_owner_alone(visitor, stranger):
    log_in(visitor, "uploader")
    upload_picture(visitor)
    open_hydrated(visitor, "/account")
    expect_drawn(visitor.page.get_by_alt_text("Uploaded"))
    open_hydrated(stranger, "/about")
    stranger.fetch("/api/upload", status=401)


def test_an_edit_by_a_server_action_replaces_the_static_page(visitor, stranger):
    open_hydrated(stranger, "/note")
    save_note(visitor, "Edited")
    open_hydrated(stranger, "/note")
    expect_heading(stranger, "Edited")


def test_a_draft_is_shown_to_its_editor_alone(visitor, stranger):
    open_hydrated(stranger, "/about")
    visitor.open("/api/draft")
    expect_heading(visitor, "Draft")
    open_hydrated(stranger, "/about")
    expect_heading(stranger, "About")
