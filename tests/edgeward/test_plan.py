import contextlib
import re

import pytest

from backbone.config import parse_config
from backbone.config.checks import gaps
from backbone.errors import EdgewardError
from backbone.naming.address import Address, ListenError, bind
from edgeward.local import plan as planning
from edgeward.local.plan import WantedPorts, make_plan
from edgeward.local.report import clear_ready_file, ready_document
from edgeward.local.source import Source, load_source
from tests.support import free_port

SITES = {"a.test": {"origin": "."}}


@pytest.fixture(autouse=True)
def data_folder(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_DATA_HOME", str(tmp_path / "data"))


def plan_for(wanted=None, **document):
    return make_plan(Source(parse_config({"sites": SITES} | document)), wanted or WantedPorts())


def test_a_bare_site_becomes_a_whole_network():
    config = plan_for().config
    assert list(gaps(config)) == []
    assert [edge.cluster for edge in config.edges.values()] == ["east", "east", "west", "west"]
    assert config.edges["east-1"].address == Address("127.0.0.1", config.hosts.port)
    assert config.secret != plan_for().config.secret
    assert re.match(r"redis://:\w{32,}@127\.0\.0\.1:", config.redis)


def test_edges_take_separate_ports_where_there_is_one_loopback_address(monkeypatch):
    monkeypatch.setattr(planning, "is_this_machine", lambda host: host == "127.0.0.1")
    addresses = {edge.address for edge in plan_for().config.edges.values()}
    assert (len(addresses), {address.host for address in addresses}) == (4, {"127.0.0.1"})


def test_what_the_config_states_is_kept():
    address = f"127.0.0.1:{free_port()}"
    plan = plan_for(
        WantedPorts(edge=free_port()), edges={"only": {"address": address}}, redis="redis://localhost"
    )
    assert [str(edge.address) for edge in plan.config.edges.values()] == [address]
    assert (plan.config.redis, plan.embedded_redis) == ("redis://localhost", False)
    assert any("--edge-port has no effect" in note for note in plan.notes)


def test_a_deployed_config_runs_as_a_copy_that_cannot_join_the_real_network():
    edges = {"fra-1": {"address": "192.0.2.1", "weight": 2}}
    plan = plan_for(domain="cdn.example.net", scheme="https", redis="redis://192.0.2.6", edges=edges)
    assert plan.embedded_redis
    assert plan.config.hosts.url("a.test", "/").startswith("http://")
    assert (plan.config.domain, plan.config.edges["fra-1"].weight) == ("cdn.localhost", 2)
    assert plan.config.edges["fra-1"].address.host == "127.0.0.1"


def test_a_default_port_that_is_taken_is_named_and_passed_over():
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(ListenError):
            stack.enter_context(bind(Address("127.0.0.1", 8080)))
        plan = plan_for()
    port = plan.config.sites["a.test"].address.port
    assert f"Port 8080 is taken by another program; using {port} for the site." in plan.notes


def test_a_chosen_port_that_is_taken_is_an_error():
    port = free_port()
    with bind(Address("127.0.0.1", port)):
        with pytest.raises(EdgewardError, match=f"--port: .* port {port} is taken"):
            plan_for(WantedPorts(site=port))
        with pytest.raises(EdgewardError, match=f"dns.ns1: .* port {port} is taken"):
            plan_for(dns={"ns1": {"address": f"127.0.0.1:{port}"}})
    with pytest.raises(EdgewardError, match=f"--dashboard-port: port {port} is for --port"):
        plan_for(WantedPorts(site=port, dashboard=port))


def test_an_app_gets_the_browsers_host_and_keeps_its_port_and_its_landing_page(tmp_path):
    plan = make_plan(load_source(None, "http://localhost:8080/shop?x=1"), WantedPorts())
    site = plan.config.sites["site.localhost"]
    assert (site.app_urls, site.origin_host) == (("http://localhost:8080",), str(site.address))
    assert site.address.port != 8080
    assert ready_document(plan, tmp_path)["site"] == f"http://{site.address}/shop?x=1"


@pytest.mark.parametrize(
    ("origin", "message"),
    [
        ("localhost:3000", 'write "http://localhost:3000"'),
        ("no-such-folder", "there is no folder"),
        (__file__, "give the folder that holds it"),
        ("", "this is empty"),
    ],
)
def test_a_bad_origin_is_explained(origin, message):
    with pytest.raises(EdgewardError, match=f"--origin: .*{message}"):
        load_source(None, origin)


def test_a_folder_where_a_file_belongs_is_explained(tmp_path):
    with pytest.raises(EdgewardError, match="put --origin before it"):
        load_source(tmp_path, None)
    with pytest.raises(EdgewardError, match="not a plain file"):
        clear_ready_file(tmp_path)


def test_further_sites_leave_the_chosen_ports_alone(tmp_path):
    path = tmp_path / "cdn.toml"
    path.write_text('[sites."a.localhost"]\norigin = "."\n[sites."b.localhost"]\norigin = "."\n')
    port = free_port()
    config = make_plan(load_source(path, None), WantedPorts(site=port, edge=port + 1)).config
    assert config.sites["b.localhost"].address.port > port + 1
    assert (config.drain.notice, config.drain.timeout) == (0, 2)
    assert len({edge.admin for edge in config.edges.values()}) == 4
