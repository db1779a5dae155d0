"""Which way pages take under `up`, and that it runs the configs that users have."""

import re
import tomllib
from pathlib import Path

import pytest

from backbone.config import ConfigError, dump_config, parse_config
from backbone.config.checks import gaps
from backbone.errors import EdgewardError
from edgeward.local.lacking import what_stops_up
from edgeward.local.plan import WantedPorts, make_plan
from edgeward.local.report import summary
from edgeward.local.source import Source, load_source
from tests.support import free_port

ROOT = Path(__file__).parents[2]
APP = "http://127.0.0.1:3000"


@pytest.fixture(autouse=True)
def data_folder(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_DATA_HOME", str(tmp_path / "data"))


def plan_site(name="a.localhost", top=None, whole_site=False, tls=False, **keys):
    config = parse_config({"sites": {name: {"origin": APP} | keys}} | (top or {}))
    plan = make_plan(Source(config, whole_site=whole_site), WantedPorts(), tls)
    return plan, plan.config.sites[name]


def test_a_whole_site_is_at_its_own_name_on_the_edges_and_they_ask_the_app():
    port = free_port()
    config = make_plan(load_source(None, APP, ["Next.js"], whole_site=True), WantedPorts(site=port)).config
    site = config.sites["site.localhost"]
    assert (site.url, config.hosts.port) == (f"http://site.localhost:{port}", port)
    assert (site.address, site.rewrite_at_edge, site.origin_host, site.preset) == (
        None,
        False,
        None,
        ("nextjs",),
    )


def test_a_whole_site_is_not_rewritten_whatever_its_config_says():
    assert not plan_site(whole_site=True, rewrite_at_edge=True)[1].rewrite_at_edge
    assert plan_site(whole_site=True, origin=".")[1].exclude == ("*",)


@pytest.mark.parametrize(
    "keys",
    [
        {"rewrite_at_edge": True},
        {"preset": "django"},
        {"aliases": "b.localhost"},
        {"balance": "round-robin"},
        {"error_pages": {"502": __file__}},
        {"rules": [{"path": "/a", "deny": True, "unless": {"client": "192.0.2.0/24"}}]},
        {"rules": [{"path": "/a/*", "redirect": "/b/*"}]},
        {"rules": [{"path": "/a", "limit": "10/min"}]},
        {"rules": [{"path": "/a", "signed": True}], "signing_key": "k" * 16},
    ],
)
def test_pages_that_need_the_edges_come_through_them_rewritten(keys):
    plan, site = plan_site(**keys)
    assert (site.url, site.rewrite_at_edge) == (f"http://a.localhost:{plan.config.hosts.port}", True)


def test_rules_about_caching_leave_pages_at_the_origin():
    _, site = plan_site(rules=[{"path": "/a", "ttl": "1h"}])
    assert site.url == f"http://{site.address}"


@pytest.mark.parametrize("whole_site", [False, True])
@pytest.mark.parametrize("origin", ["https://localhost:3000", "http://shop.test"])
def test_an_app_that_may_share_its_server_keeps_its_own_host(origin, whole_site):
    config = make_plan(load_source(None, origin, whole_site=whole_site), WantedPorts()).config
    site = config.sites["site.localhost"]
    assert site.address and origin.endswith(f"//{site.origin_host}")


def test_a_name_that_leads_elsewhere_is_printed_with_a_way_to_reach_it(tmp_path):
    plan, site = plan_site("www.example.com", whole_site=True)
    assert f"curl --connect-to ::127.0.0.1: {site.url}/" in summary(plan, tmp_path)


def test_force_https_brings_a_local_certificate():
    plan, site = plan_site(force_https=True)
    assert plan.authority and site.url == f"https://a.localhost:{plan.config.hosts.port}"


def test_files_that_this_machine_lacks_are_left_out():
    top = {
        "tls": {"certificate": "/no/wildcard.pem", "between_edges": True},
        "edges": {"e": {"address": f"127.0.0.1:{free_port()}", "tls_port": 443}},
        "mapping": {"database": "/no/city.mmdb"},
        "regions": {"europe": {"continents": "EU", "location": [50, 10]}},
        "log": {"access": "/no/such/{edge}.log"},
    }
    plan, _ = plan_site(top=top, certificate="/no/site.pem", error_pages={"5xx": "/no/down.html"})
    assert (plan.config.has_certificate, plan.config.scheme) == (False, "http")
    assert sum("/no/" in note for note in plan.notes) == 5


def test_a_missing_password_file_is_never_done_without():
    keys = {"origin": APP, "rules": [{"path": "*", "basic_auth": {"file": __file__}}]}
    config = parse_config({"sites": {"a.test": keys}})
    (problem,) = what_stops_up(config, exists=lambda path: False)
    assert "`basic_auth` needs" in problem.message


def test_an_unknown_preset_is_explained():
    with pytest.raises(EdgewardError, match=r"--preset: .* did you mean `wordpress`"):
        load_source(None, APP, ["wordpres"])


def shipped_configs():
    for path in sorted(ROOT.glob("deploy/**/edgeward.toml")):
        yield pytest.param(path.read_text(), id=str(path.relative_to(ROOT)))
    for path in sorted([ROOT / "README.md", *ROOT.glob("docs/**/*.md")]):
        for number, text in enumerate(re.findall(r"```toml\n(.*?)```", path.read_text(), re.DOTALL)):
            yield pytest.param(text, id=f"{path.name}-{number}")


def with_secrets(value, key=""):
    if isinstance(value, list):
        return [with_secrets(each) for each in value]
    if not isinstance(value, dict):
        return value
    if set(value) in ({"env"}, {"file"}) and key != "basic_auth":
        return "redis://192.0.2.6" if key == "redis" else "s" * 32
    return {key: with_secrets(each, key) for key, each in value.items()}


@pytest.mark.parametrize("text", list(shipped_configs()))
def test_every_shipped_config_is_completed_into_one_that_needs_nothing_more(text, tmp_path):
    (tmp_path / "internal-ca.pem").touch()
    try:
        config = parse_config(
            {"sites": {"a.test": {"origin": APP}}} | with_secrets(tomllib.loads(text)), folder=tmp_path
        )
    except (ConfigError, tomllib.TOMLDecodeError):
        return  # An excerpt, which `check` refuses too.
    if not list(what_stops_up(config)):
        planned = make_plan(Source(config), WantedPorts()).config
        assert list(gaps(parse_config(tomllib.loads(dump_config(planned))))) == []
