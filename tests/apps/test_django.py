"""Django's admin under `runserver`, with the `django` preset."""

import importlib.util
import os
import sys

import pytest
from playwright.sync_api import expect

from tests.apps.support import PASSWORD, SITES
from tests.apps.support.front import in_front_of, needs_edges
from tests.apps.support.pictures import upload
from tests.apps.support.programs import output_of, running
from tests.apps.support.visitor import expect_drawn, is_hit
from tests.support import accepts, free_port, unavailable

DJANGO = (sys.executable, "-m", "django")


@pytest.fixture(scope="module")
def site(mode, tmp_path_factory):
    if not importlib.util.find_spec("django"):
        unavailable("Django is not installed")
    data, port = tmp_path_factory.mktemp("django"), free_port()
    env = os.environ | {
        "PYTHONPATH": str(SITES / "django"),
        "DJANGO_SETTINGS_MODULE": "settings",
        "DJANGO_SUPERUSER_PASSWORD": PASSWORD,
        "SITE_DATA": str(data),
    }
    output_of(*DJANGO, "migrate", "--run-syncdb", env=env)
    output_of(*DJANGO, "createsuperuser", "--no-input", "--username=admin", "--email=a@example.com", env=env)
    with (
        running(
            *(*DJANGO, "runserver", "--noreload", "--insecure", f"127.0.0.1:{port}"),
            is_ready=lambda: accepts(port),
            log=data / "log",
            env=env,
        ),
        in_front_of(f"http://127.0.0.1:{port}", "django", mode) as site,
    ):
        yield site


@pytest.fixture
def admin(new_visitor):
    admin = new_visitor()
    admin.open("/admin/")
    admin.page.get_by_label("Username").fill("admin")
    admin.page.get_by_label("Password").fill(PASSWORD)
    admin.page.get_by_role("button", name="Log in").click()
    admin.page.wait_for_url("/admin/")
    return admin


def add_note(admin, title):
    admin.open("/admin/notes/note/add/")
    admin.page.get_by_label("Title").fill(title)
    admin.page.get_by_label("Slug").fill(title)
    admin.page.get_by_label("Picture").set_input_files(upload(title))
    save(admin, "was added successfully")


def save(admin, message):
    admin.page.get_by_role("button", name="Save", exact=True).click()
    expect(admin.page.locator(".messagelist")).to_contain_text(message)
    admin.page.wait_for_load_state()


def test_logging_in_and_out(admin):
    expect(admin.page.get_by_role("heading", name="Site administration")).to_be_visible()
    admin.page.get_by_role("button", name="Log out").click()
    admin.page.wait_for_url("/admin/logout/")
    admin.open("/admin/")
    expect(admin.page.get_by_label("Password")).to_be_visible()


def test_objects_move_only_when_pages_are_rewritten(site, admin):
    assert ("/static/admin/css/base.css" in admin.moved) == site.is_rewritten


def test_the_scripts_of_a_form_work(admin):
    admin.open("/admin/notes/note/add/")
    admin.page.get_by_label("Title").press_sequentially("Two words")
    expect(admin.page.get_by_label("Slug")).to_have_value("two-words")
    # The calendar needs /admin/jsi18n/, a script that only staff may load.
    admin.page.get_by_role("link", name="Today").first.click()
    expect(admin.page.locator("#id_day")).not_to_have_value("")


def test_an_edit_is_saved(admin):
    add_note(admin, "before")
    admin.page.locator("#result_list").get_by_role("link", name="before").click()
    admin.page.wait_for_url("**/change/")
    admin.page.get_by_label("Title").fill("after")
    save(admin, "was changed successfully")
    expect(admin.page.locator("#result_list")).to_contain_text("after")


def test_an_upload_for_staff_is_shown_to_staff_alone(admin, stranger):
    add_note(admin, "private")
    admin.open("/notes/private/")
    expect_drawn(admin.page.get_by_alt_text("Uploaded"))
    stranger.open("/media/private.png")
    expect(stranger.page.get_by_label("Password")).to_be_visible()


def test_a_stranger_does_not_see_the_admin(admin, stranger):
    admin.open("/admin/auth/user/")
    stranger.open("/admin/auth/user/")
    expect(stranger.page.get_by_label("Password")).to_be_visible()


def test_a_personal_page_with_a_lifetime_is_not_shared(admin, new_visitor):
    for visitor, name in ((new_visitor(), "stranger"), (admin, "admin"), (new_visitor(), "stranger")):
        visitor.open("/")
        expect(visitor.page.get_by_role("heading")).to_have_text(f"Hello, {name}")


@needs_edges
def test_static_files_are_hits_for_those_logged_in(admin):
    admin.fetch("/static/admin/css/forms.css?hit")
    admin.context.new_cdp_session(admin.page).send("Network.clearBrowserCache")
    assert is_hit(admin.open("/static/admin/css/forms.css?hit"))
