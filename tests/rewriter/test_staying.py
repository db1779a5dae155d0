"""URLs that the page's code knows, and objects that may need cookies. `EDGE` marks all that moves."""

import pytest

from backbone.config import parse_config
from rewriter import Rewriter
from tests.rewriter.cases import PAGE, SITE, brief, css, html, lines

PLAIN = "<link rel=stylesheet href=EDGE/s.css><script src=EDGE/j.js></script><img src=EDGE/i.png>"


def holds(expected, *args, **settings):
    return html(expected.replace("EDGE", ""), *args, **settings) == expected


@pytest.mark.parametrize(
    "sign",
    [
        "<script src=/shop/_next/static/chunks/turbopack-02def.js async></script>",
        "<script type=module src=/_nuxt/entry.js></script>",
        "<link rel=stylesheet href=../_app/immutable/assets/0.css>",
        "<script>window.__reactRouterContext = {}</script>",
        "<link rel=stylesheet href=/a.css data-precedence=default>",
        "<!--$?--><template id=B:0></template>",
    ],
)
def test_on_a_frameworks_page_only_images_that_are_not_preloaded_move(sign):
    assert holds(
        "<link rel=stylesheet href=/s.css><link rel=icon href=/f.ico><script src=/j.js></script>"
        f"<link rel=preload as=image href=/hero.png><img src=/hero.png><img src=EDGE/i.png>{sign}"
    )


def test_a_frameworks_own_images_stay():
    assert holds("<script src=/_next/a.js></script><img src='/_next/image?url=%2Fa.png' loading=lazy>")


@pytest.mark.parametrize(
    "markup",
    [
        "<script src=/a.js?v=1></script><script>document.querySelector('[src*=\"a.js\"]')</script>",
        '<link rel=stylesheet href=/c/a.css><script type=application/json>["\\/c\\/a.css"]</script>',
        '<script type=importmap>{"imports": {"a": "/a.js"}}</script><script src=/a.js></script>',
        "<link rel=stylesheet href=/a.css data-turbo-track=reload>",
        "<script type=module src=/js/a.js></script><link rel=stylesheet href=/css/index-B3xq_9aZ.css>",
        "<script type=module src=/assets/a.js></script><link rel=stylesheet href=/assets/a.css>",
        "<script src=/lib/pdf.min.js></script><script src=/runtime~main.3f2a.js></script>",
        '<script type=application/ld+json>{"logo": "/i.png", "a": "/j.js"}</script><p>/_next/ __next_f</p>',
        "<script>gallery(['/i.png'])</script><script src=EDGE/js/uploader.js></script>",
    ],
)
def test_what_code_knows_stays_and_the_rest_moves(markup):
    assert holds(PLAIN + markup)


def test_what_a_header_preloads_stays():
    preload = lines(link='</hero.png>; rel=preload; as="image", </i.png>; rel=alternate')
    assert holds(PLAIN + "<img src=/hero.png>", preload)


@pytest.mark.parametrize(
    "markup",
    [
        "<script src=/de/jsi18n/></script><script src=/settings></script>",
        "<link rel=stylesheet href=/wp-admin/load-styles.php?load=a.css><img src=/index.PHP/a.png>",
        "<img src=/captcha/image/3f2a.png><img src=/codes/3f2a/><img src=/users/7/avatar>",
        "<script src=/api/env.js></script><script src=EDGE/static/admin/js/core.js?v=2></script>",
    ],
)
def test_what_a_program_may_make_for_the_visitor_stays(markup):
    assert holds(PLAIN + markup)


@pytest.mark.parametrize("sign", [{"vary": "Cookie"}, {"cache_control": "private"}, {"set_cookie": "a=1"}])
def test_an_image_without_a_file_type_moves_only_from_a_public_page(sign):
    assert holds(PLAIN + "<img src=EDGE/thumbs/7>")
    assert holds(PLAIN + "<img src=/thumbs/7>", lines(**sign))


def test_include_overrules_the_guesses():
    assert holds("<img src=EDGE/thumb.php?id=7>", include="*")


def test_a_stylesheet_pins_what_may_need_cookies():
    assert css("a{b:url(/i.php)}") == "a{b:url(http://example.com/i.php)}"


@pytest.mark.parametrize(
    ("rules", "moved"),
    [
        ([{"path": "/P/*", "signed": True}], "a"),
        ([{"path": "/p/*", "bypass": True, "cookie": "s"}], "a"),
        ([{"path": "/p/*", "deny": True, "unless": {"client": "192.0.2.0/24"}}], "a"),
        ([{"path": "/p/*", "vary_by": {"cookie": "lang"}}], "a"),
        ([{"unless": {"path": "/a*"}, "forward_auth": "http://10.0.0.7/check"}], "a"),
        ([{"path": "*", "basic_auth": {"users": {"u": "p"}}}], ""),
        ([{"unless": {"cookie": "s"}, "deny": True}], ""),
        ([{"path": "*", "bypass": True}, {"path": "/p/*", "bypass": False}], "p/b"),
        ([{"cookie": "s", "bypass": True}, {"client": "192.0.2.1", "deny": True}], "a p/b"),
        ([{"path": "/p/*", "method": "POST", "deny": True}], "a p/b"),
    ],
)
def test_paths_that_rules_guard_stay(rules, moved):
    site = {"origin": "http://app", "signing_key": "k" * 16, "rules": rules}
    rewriter = Rewriter.for_site(parse_config({"domain": "cdn.test", "sites": {SITE: site}}), SITE)
    page = brief(rewriter.html(b"<img src=/a.png><img src=/p/b.png>", PAGE).decode())
    assert [name for name in ("a", "p/b") if f"EDGE/{name}.png" in page] == moved.split()
