"""What `check`, `sign` and `edge` make of rules."""

import subprocess
import tomllib

import httpx
import pytest

from backbone.config import ConfigError, dump_config, parse_config
from backbone.config.presets import preset_names, preset_rules
from backbone.urls.signing import verify
from edgeward.rule_warnings import rule_warnings
from tests.support import accepts, free_port, wait_for
from tests.support.network import EDGEWARD

SITE = '[sites."a.test"]\norigin = "http://127.0.0.1:9"\n'
EVERY_KIND = """
{ cookie = "session*", bypass = true },
{ path = "/news/*", ttl = "5m", vary_by = { cookie = "lang" } },
{ path = "/api/*", origin = "http://10.0.0.6:4000", request_headers = { X-Edge-Key = "s3cret" } },
{ path = "/admin/*", unless = { client = ["192.0.2.0/24"] }, deny = true },
{ path = "/login", method = "POST", limit = "10/min" },
{ path = "/old/*", redirect = "/new/*" },
{ path = "/v1/*", rewrite = "/*" },
{ header = { X-Preview = "*" }, bypass = true },
{ path = "/staff/*", basic_auth = { users = { ann = "s3cret" } }, forward_auth = "http://10.0.0.7/v/?a=1" },
{ path = ["/static/*", "*.css"], ttl = "1d", drop_cookies = true, ttl_by_status = { 404 = "1m" } },
"""


def with_rules(rules, site=""):
    return parse_config(tomllib.loads(f"{SITE}{site}\nrules = [{rules}]"))


def test_sound_rules_get_no_warning_and_survive_a_dump():
    loaded = with_rules(EVERY_KIND)
    assert list(rule_warnings(loaded)) == []
    assert parse_config(tomllib.loads(dump_config(loaded))) == loaded
    assert "s3cret" not in repr(loaded)


@pytest.mark.parametrize(
    ("rule", "mend"),
    [
        ("{ bypass = true }", 'path = "*"'),
        ("{ cookie = [], bypass = true }", "`cookie` is empty"),
        ('{ cookie = "a=1", bypass = true }', "only the name"),
        ('{ path = "*", unless = { cokie = "a" } }', "did you mean `cookie`"),
        ('{ path = "*", limit = "fast" }', "10/min"),
        ('{ path = "*", limit = "0/s" }', "10/min"),
        ('{ path = "*", limit = { rate = "1/s", brust = 2 } }', "did you mean `burst`"),
        ('{ path = "/a", redirect = "/b/*" }', "more `*`"),
        ('{ path = "/*", redirect = "https://*" }', "write a path"),
        ('{ path = "/*", redirect = "/a\\r\\nSet-Cookie: a" }', "one line"),
        ('{ path = "/*", rewrite = "http://b.test/*" }', "`origin`"),
        ('{ path = "*", origin = "./public" }', "must be a URL"),
        ('{ path = "*", request_headers = { Host = "b" } }', "origin_host"),
        ('{ path = "*", request_headers = { A = { env = "NO_SUCH_VARIABLE" } } }', "is not set"),
        ('{ path = "*", ttl_by_status = { 400 = "1m" } }', "one client's request"),
        ('{ path = "*", basic_auth = {} }', "nobody could come in"),
        ('{ header = { X-Forwarded-For = "10.*" }, deny = true }', "use `client`"),
        ('{ country = "DE", deny = true }', "MaxMind"),
        ('{ cookie = "a", drop_query = "b" }', "only `path`"),
    ],
)
def test_a_mistake_is_refused_with_its_mend(rule, mend):
    with pytest.raises(ConfigError, match=r"rules\[1\]") as caught:
        with_rules(rule)
    assert mend in str(caught.value)


@pytest.mark.parametrize(
    ("rules", "warning"),
    [
        ('{ path = "/a?b=*", bypass = true }', "use `query`"),
        ('{ path = "/a/(b|c)$", bypass = true }', "no regular expression"),
        ('{ path = "*.{png,jpg}", ttl = 1 }', "no braces"),
        ('{ method = "PSOT", deny = true }', "PSOT"),
        ('{ path = "/a/b/*", unless = { path = "/a/*" }, deny = true }', "`unless` covers"),
        ('{ client = "10.1.0.0/16", unless = { client = "10.0.0.0/8" }, deny = true }', "`unless` covers"),
        ('{ path = "/a" }', "does nothing"),
        ('{ path = "/a/*", deny = true }, { path = "/a/b", ttl = 1 }', "rule 1 denies"),
        ('{ path = "/a/b", redirect = "/c" }, { path = "/a/*", redirect = "/d" }', "rule 2 redirects"),
        ('{ path = "/img/a/*", ttl = 1 }, { path = "/img/*", ttl = 2 }', "rule 2 comes later"),
        ('{ path = "/a/*", bypass = true }, { path = "/a/b", ttl = 1 }', "rule 1 has `bypass`"),
        ('{ path = "/a", method = "POST", ttl = 1 }', "only GET and HEAD"),
        ('{ path = "/*", ttl = "1h" }', "could share personal pages"),
        ('{ path = "/account/*", ttl = "1h", drop_cookies = true }', "nobody is logged in"),
        ('{ path = "*", headers = { Cache-Control = "max-age=60" } }', "could share personal pages"),
    ],
)
def test_a_doubtful_rule_gets_one_warning(rules, warning):
    assert [warning in each.message for each in rule_warnings(with_rules(rules))] == [True]


def test_another_origin_under_a_preset_that_hides_cookies_gets_a_warning():
    loaded = with_rules('{ path = "/api/*", origin = "http://10.0.0.6" }', 'preset = "wordpress"')
    assert ["hides visitors' cookies" in each.message for each in rule_warnings(loaded)] == [True]


@pytest.mark.parametrize("name", preset_names())
def test_a_preset_is_printed_as_the_ordinary_rules_that_it_is(edgeward, name):
    code, out, _ = edgeward("check", "--preset", name)
    pasted = parse_config({"sites": {"a.test": {"origin": "http://127.0.0.1:9", **tomllib.loads(out)}}})
    assert (code, pasted.sites["a.test"].rules) == (0, preset_rules(name))
    assert list(rule_warnings(pasted)) == []


def test_check_warns_and_prints_rules_without_their_secrets(edgeward, config):
    config.write_text(f'{SITE}preset = "SPA"\nforce_https = true\nrules = [{EVERY_KIND}]')
    code, out, _ = edgeward("check", config, "--rules")
    assert (code, "s3cret" in out) == (0, False)
    assert 'warning: sites."a.test".force_https: no request can arrive by https' in out
    assert out.index('fallback = "/index.html"') < out.index("session*")


def test_check_reads_the_files_that_rules_name(edgeward, config):
    config.write_text(SITE + 'error_pages = { 502 = "down.html" }')
    code, _, err = edgeward("check", config)
    assert (code, "down.html" in err) == (1, True)


@pytest.mark.parametrize(
    ("arguments", "folder"),
    [
        (["a.test/paid/film/index.m3u8"], b"/paid/film/"),
        (["a.test/paid/film/hd/a.mpd?b=1", "--prefix", "/paid/film"], b"/paid/film/"),
        (["a.test/paid/film/index.m3u8", "--exact"], None),
        (["a.test/paid/film.mp4"], None),
    ],
)
def test_sign_opens_a_playlists_folder(edgeward, config, arguments, folder):
    config.write_text(
        SITE + 'signing_key = "sixteen characters"\nrules = [{ path = "/paid/*", signed = true }]'
    )
    _, out, _ = edgeward("sign", *arguments, "--config", config)
    title = verify("sixteen characters", "a.test", out.strip().removeprefix("http://a.test").encode(), 0)
    assert (title and title.folder) == folder


@pytest.mark.parametrize("arguments", [["a.test/index.m3u8"], ["a.test/a/b.m3u8", "--prefix", "/c"]])
def test_sign_refuses_a_folder_that_cannot_be_meant(edgeward, config, arguments):
    config.write_text(SITE + 'signing_key = "sixteen characters"')
    code, out, err = edgeward("sign", *arguments, "--config", config)
    assert (code, out, "--prefix" in err) == (1, "", True)


def test_a_single_edge_runs_from_a_config_that_has_only_sites(config):
    config.write_text(SITE + 'aliases = "www.a.test"')
    port = free_port()
    with subprocess.Popen([*EDGEWARD, "edge", "--config", config, "--listen", f"127.0.0.1:{port}"]) as edge:
        try:
            wait_for(lambda: accepts(port))
            reply = httpx.get(f"http://127.0.0.1:{port}/a", headers={"Host": "www.a.test"}, trust_env=False)
        finally:
            edge.terminate()
    assert reply.headers["location"] == "http://a.test/a"
