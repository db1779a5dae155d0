"""Debian's WordPress under Apache, with the `wordpress` preset."""

import base64
import json
import re

import pytest
from playwright.sync_api import expect

from tests.apps.support import PASSWORD
from tests.apps.support.front import in_front_of, needs_edges
from tests.apps.support.pictures import upload
from tests.apps.support.visitor import Visitor, expect_drawn, is_hit
from tests.apps.support.wordpress import running_wordpress


@pytest.fixture(scope="module")
def wordpress(mode):
    """One for each mode, since WordPress stores its URL."""
    with running_wordpress() as wordpress:
        yield wordpress


@pytest.fixture(scope="module")
def site(wordpress, mode):
    with in_front_of(wordpress.origin, "wordpress", mode) as site:
        wordpress.install(site.url)
        yield site


@pytest.fixture
def post(site, wordpress):
    """One that no edge has seen yet."""
    return wordpress.publish()


def log_in(visitor):
    visitor.open("/wp-login.php")
    # The page moves the focus by itself, a moment after it has loaded.
    expect(visitor.page.locator("#user_login")).to_be_focused()
    visitor.page.locator("#user_login").fill("admin")
    visitor.page.locator("#user_pass").fill(PASSWORD)
    visitor.page.get_by_role("button", name="Log In").click()
    visitor.page.wait_for_url("/wp-admin/")


@pytest.fixture(scope="module")
def admin_cookies(site, browser):
    visitor = Visitor(browser, site.url)
    with visitor.context:
        log_in(visitor)
        return visitor.context.cookies()


@pytest.fixture
def admin(new_visitor, admin_cookies):
    admin = new_visitor()
    admin.context.add_cookies(admin_cookies)
    return admin


def comment(visitor, post, text, remember):
    visitor.open(post.path)
    visitor.page.locator("#comment").fill(text)
    visitor.page.locator("#author").fill("Commenter")
    visitor.page.locator("#email").fill("commenter@example.com")
    visitor.page.locator("#wp-comment-cookies-consent").set_checked(remember)
    visitor.page.get_by_role("button", name="Post Comment").click()
    visitor.page.wait_for_url(re.compile(r"#comment-\d+"))


def text_of(visitor):
    return visitor.page.locator("body")


def test_logging_in_and_out(visitor):
    log_in(visitor)
    expect(visitor.page.get_by_role("heading", name="Dashboard")).to_be_visible()
    visitor.page.goto(visitor.page.locator("#wp-admin-bar-logout a").get_attribute("href"))
    visitor.open("/wp-admin/")
    expect(visitor.page.locator("#loginform")).to_be_visible()


def test_objects_move_only_when_pages_are_rewritten(site, visitor, post):
    visitor.open(post.path)
    assert any(path.startswith("/wp-includes/") for path in visitor.moved) == site.is_rewritten


@needs_edges
@pytest.mark.parametrize(
    "path", ["/", "/hello-world/", "/category/uncategorized/", "/hello-world/?utm_source=letter"]
)
def test_anonymous_pages_are_hits(visitor, stranger, path):
    visitor.open(path)
    assert is_hit(stranger.open(path))


@needs_edges
def test_pages_are_hits_for_visitors_with_analytics_cookies(visitor, stranger, post):
    visitor.set_cookies(_ga="GA1.1.1", _fbp="fb.1.1")
    stranger.set_cookies(_ga="GA1.1.2", wordpress_test_cookie="WP%20Cookie%20check")
    visitor.open(post.path)
    assert is_hit(stranger.open(post.path))


@needs_edges
def test_a_feed_is_a_hit(visitor, stranger):
    visitor.open("/feed/")
    assert is_hit(stranger.open("/feed/"))


@needs_edges
def test_static_files_are_hits_for_those_logged_in(admin):
    admin.open("/wp-admin/css/about.css")
    admin.context.new_cdp_session(admin.page).send("Network.clearBrowserCache")
    assert is_hit(admin.open("/wp-admin/css/about.css"))


@needs_edges
def test_a_shopper_with_a_cart_gets_no_stored_page(visitor, stranger, post):
    stranger.open(post.path)
    visitor.set_cookies(woocommerce_items_in_cart="1")
    assert "fwd=bypass" in visitor.open(post.path).headers["cache-status"]


def test_a_page_is_not_shared_between_a_user_and_a_stranger(admin, stranger, post):
    for visitor, bars in ((admin, 1), (stranger, 0), (admin, 1)):
        visitor.open(post.path)
        expect(visitor.page.locator("#wpadminbar")).to_have_count(bars)


def test_a_stranger_does_not_see_a_preview(wordpress, admin, stranger):
    draft = wordpress.publish(status="draft", content="Not yet public")
    admin.open(f"/?p={draft.id}&preview=true")
    expect(text_of(admin)).to_contain_text("Not yet public")
    stranger.open(f"/?p={draft.id}&preview=true", status=404)


def test_a_stranger_does_not_see_an_unlocked_post(wordpress, visitor, stranger):
    post = wordpress.publish(password="sesame", content="Behind the password")
    visitor.open(post.path)
    visitor.page.get_by_label("Password").fill("sesame")
    visitor.page.get_by_role("button", name="Enter").click()
    expect(text_of(visitor)).to_contain_text("Behind the password")
    assert "Behind the password" not in stranger.open(post.path).text()


def test_a_stranger_does_not_see_a_filled_in_comment_form(visitor, stranger, post):
    comment(visitor, post, "Remember me", remember=True)
    expect(visitor.page.locator("#email")).to_have_value("commenter@example.com")
    stranger.open(post.path)
    expect(stranger.page.locator("#author")).to_have_value("")
    expect(stranger.page.locator("#email")).to_have_value("")


def test_a_commenter_without_cookies_sees_the_new_comment(visitor, post):
    comment(visitor, post, "Forget me", remember=False)
    expect(text_of(visitor)).to_contain_text("Forget me")


@pytest.mark.parametrize("remember", [True, False])
def test_a_held_comment_is_shown_to_its_writer_alone(visitor, stranger, post, remember):
    comment(visitor, post, "Please moderate-me", remember)
    expect(text_of(visitor)).to_contain_text("Please moderate-me")
    assert "moderate-me" not in stranger.open(post.path).text()


@pytest.mark.parametrize("path", ["/wp-json/wp/v2/users/me", "/?rest_route=/wp/v2/users/me"])
def test_the_api_answers_each_caller_for_itself(wordpress, visitor, path):
    visitor.open("/")
    credentials = base64.b64encode(f"admin:{wordpress.api_password}".encode()).decode()
    assert json.loads(visitor.fetch(path, Authorization=f"Basic {credentials}"))["name"] == "admin"
    visitor.fetch(path, status=401)


def test_a_search_finds_a_new_post_at_once(wordpress, visitor):
    visitor.open("/?s=needle")
    wordpress.publish(title="The needle post")
    visitor.open("/?s=needle")
    expect(visitor.page.get_by_role("link", name="The needle post")).to_be_visible()


def test_an_upload_is_shown_to_all(wordpress, admin, stranger):
    admin.open("/wp-admin/media-new.php")
    with admin.page.expect_file_chooser() as chooser:
        admin.page.get_by_role("button", name="Select Files").click()
    chooser.value.set_files(upload("uploaded"))
    expect_drawn(admin.page.locator("#media-items img.pinkynail"))
    url = admin.page.locator("[data-clipboard-text]").get_attribute("data-clipboard-text")
    stranger.open(wordpress.publish(content=f'<img src="{url}" alt="Uploaded">').path)
    expect_drawn(stranger.page.get_by_alt_text("Uploaded"))


def test_an_edit_in_the_block_editor_reaches_strangers_after_a_purge(site, admin, stranger, post):
    stranger.open(post.path)
    admin.open(f"/wp-admin/post.php?post={post.id}&action=edit")
    admin.page.get_by_role("textbox", name="Add title").fill("Edited")
    admin.page.get_by_role("button", name="Update", exact=True).click()
    expect(admin.page.locator(".components-snackbar")).to_contain_text("Post updated")
    if site.network:
        site.purge(site.url + post.path)
    stranger.open(post.path)
    expect(stranger.page.get_by_role("heading", name="Edited")).to_be_visible()
