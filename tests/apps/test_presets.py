"""What each preset shares and passes, in cases that the real apps here do not have. These need no browser."""

import pytest

from tests.support.edges import RunningEdge, network_config
from tests.support.http import FRESH, Origin

LOGGED_IN = {"Cookie": "_ga=1; wordpress_logged_in_0a=admin"}
PAGE = {"Content-Type": "text/html"}


@pytest.fixture
async def origin():
    origin = await Origin().start()
    yield origin
    await origin.stop()


@pytest.fixture
async def edge(origin, preset):
    edge = await RunningEdge(network_config(origin, ["e1"], site={"preset": preset}), "e1").start()
    yield edge
    await edge.stop()


@pytest.mark.parametrize("preset", ["wordpress"])
@pytest.mark.parametrize("folder", ["", "/blog"])
class TestWordPress:
    async def test_what_is_nobodys_own_is_shared_and_made_without_cookies(self, origin, edge, folder):
        origin.serve("*", headers=PAGE)
        for path in (
            "/",
            "/a-post/",
            "/?p=1",
            "/?feed=rss2",
            "/index.php/a-post/",
            "/wp-content/uploads/a.png?v=2",
        ):
            await edge.get(folder + path, {"Cookie": "_ga=1"})
            assert (await edge.get(folder + path, {"Cookie": "_ga=2"})).hit, path
        assert not any(seen["cookie"] for seen in origin.requests)

    async def test_programs_and_queries_pass_with_their_cookies(self, origin, edge, folder):
        origin.serve("*")
        for path in (
            *("/wp-admin/", "/wp-login.php", "/wp-content/plugins/a/b.php", "/wp-includes/ms-files.php/a"),
            *("/wp-json", "/wp-json/wc/store/cart", "/index.php/wp-json/", "/?rest_route=/&p=1"),
            *("/?p=1&preview=true", "/?s=a&paged=2", "/?p=1&unapproved=2", "/?a-plugin=acts"),
            *("/cart/", "/checkout/order-received/1/", "/my-account/", "/wc-api/a/"),
            *("/?p=1&add-to-cart=2", "/?wc-ajax=get_refreshed_fragments"),
        ):
            assert (await edge.get(folder + path, {"Cookie": "a=1"})).cache_status["fwd"] == "bypass", path
            assert origin.requests[-1]["cookie"] == "a=1", path

    async def test_personal_cookies_pass(self, origin, edge, folder):
        origin.serve("*")
        for name in (
            *(
                "wordpress_logged_in_0a",
                "wordpress_sec_0a",
                "wordpress_rec_0a",
                "wp-postpass_0a",
                "PHPSESSID",
            ),
            *("comment_author_email_0a", "woocommerce_cart_hash", "wp_woocommerce_session_0a"),
        ):
            reply = await edge.get(f"{folder}/", {"Cookie": f"_ga=1; {name}=1"})
            assert reply.cache_status["fwd"] == "bypass", name

    async def test_a_themes_files_are_shared_with_those_logged_in(self, origin, edge, folder):
        origin.serve("*", headers={})
        path = f"{folder}/wp-content/themes/a/style.css?ver=1"
        await edge.get(path, LOGGED_IN)
        assert (await edge.get(path, LOGGED_IN)).hit

    async def test_an_upload_fetched_for_a_user_is_not_shared(self, origin, edge, folder):
        origin.serve("*", headers={"Content-Type": "application/pdf"})
        path = f"{folder}/wp-content/uploads/a.pdf"
        await edge.get(path, LOGGED_IN)
        assert origin.requests[0]["cookie"] == LOGGED_IN["Cookie"]
        assert not (await edge.get(path)).hit


@pytest.mark.parametrize(
    ("preset", "path", "headers", "is_shared"),
    [
        ("wordpress", "/", {"Authorization": "Basic YTpi"}, False),
        ("django", "/", {"Cookie": "csrftoken=1"}, True),
        ("django", "/", {"Cookie": "messages=1"}, False),
        ("django", "/media/a.png", {"Cookie": "sessionid=1"}, False),
        ("django", "/static/a.css", {"Cookie": "sessionid=1"}, True),
        ("nextjs", "/", {"Authorization": "Basic YTpi"}, False),
        ("nextjs", "/", {"Cookie": "__prerender_bypass=1"}, False),
        ("nextjs", "/base/_next/static/a.js", {"Cookie": "a=1"}, True),
        ("nextjs", "/base/_next/image/?url=a", {"Cookie": "a=1"}, True),
    ],
)
async def test_who_gets_a_strangers_copy(origin, edge, path, headers, is_shared):
    origin.serve("*", headers=FRESH)
    await edge.get(path)
    assert (await edge.get(path, headers)).hit == is_shared


@pytest.mark.parametrize("preset", ["nextjs"])
@pytest.mark.parametrize("status", [200, 307, 404])
@pytest.mark.parametrize(("path", "is_kept"), [("/", False), ("/_next/static/a.js", True)])
async def test_only_built_files_keep_their_year(origin, edge, status, path, is_kept):
    lifetime = "s-maxage=31536000, stale-while-revalidate=31536000"
    origin.serve("*", status=status, headers={"Cache-Control": lifetime, "Age": "600"})
    await edge.get(path)
    assert (await edge.get(path)).hit == is_kept
