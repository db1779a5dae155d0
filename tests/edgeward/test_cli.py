import json
import logging

import pytest

from backbone.errors import EdgewardError
from edgeward import cli, logs, running
from edgeward.members import load_member
from tests.support import free_port
from tests.support.network import run_edgeward

SITE = '[sites."a.test"]\norigin = "."\n'
EDGES = '[edges]\nfra-1.address = "127.0.0.1"\nnyc-1 = { address = "127.0.0.2", cluster = "nyc" }\n'


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("EDGEWARD_STATE_DIR", str(tmp_path / "state"))


def test_version_and_help(edgeward):
    assert edgeward("--version")[1].startswith("edgeward 0.")
    code, out, _ = edgeward("--help")
    assert code == 0
    assert all(name in out for name in cli.COMMANDS)


def test_a_mistake_is_one_line_without_a_traceback():
    result = run_edgeward("check", "none.toml")
    assert result.returncode == 1
    assert result.stderr == "edgeward: none.toml: cannot read the file: No such file or directory\n"


def test_check_notes_gaps_and_refuses_a_missing_folder(edgeward, config):
    config.write_text(SITE)
    code, out, _ = edgeward("check", config)
    assert (code, "note: edges: there is none" in out) == (0, True)
    config.write_text(SITE.replace('"."', '"public"'))
    code, _, err = edgeward("check", config)
    assert (code, 'sites."a.test".origin: there is no folder' in err) == (1, True)


def test_status_lists_edges_by_cluster(edgeward, config, redis_server):
    config.write_text(f'redis = "{redis_server.url}"\n{SITE}{EDGES}')
    assert "nyc\n  nyc-1  down     127.0.0.2:80" in edgeward("status", "--config", config)[1]
    edges = json.loads(edgeward("status", "--config", config, "--json")[1])["edges"]
    assert [(edge["cluster"], edge["alive"]) for edge in edges] == [("main", False), ("nyc", False)]


def test_status_without_redis_says_so_and_keeps_the_password(edgeward, config):
    config.write_text(f'redis = "redis://:hunter2@127.0.0.1:{free_port()}"\n{SITE}')
    code, _, err = edgeward("status", "--config", config)
    assert (code, "cannot read from Redis" in err, "hunter2" in err) == (1, True, False)


def test_a_member_is_chosen_by_name_or_by_being_alone(config):
    config.write_text(f'secret = "{"s" * 16}"\n{SITE}address = "127.0.0.1:81"\n{EDGES}')
    assert load_member(config, "sites", None)[1] == load_member(config, "sites", "A.Test.")[1] == "a.test"
    assert load_member(config, "edges", "FRA-1")[1] == "fra-1"


@pytest.mark.parametrize(
    ("table", "name", "message"),
    [
        ("edges", None, "add --name with one of: fra-1, nyc-1"),
        ("edges", "fra1", "did you mean `fra-1`"),
        ("edges", "fra-1", "secret: edges need one"),
        ("dns", None, r"add \[dns.NAME\]"),
        ("sites", None, "address: add the HOST:PORT"),
    ],
)
def test_a_member_that_cannot_run_is_refused(config, table, name, message):
    config.write_text(SITE + EDGES)
    with pytest.raises(EdgewardError, match=message):
        load_member(config, table, name)


def test_only_a_network_that_is_running_is_found():
    stale = running.state_folder() / "up-stale"
    stale.mkdir()
    (stale / running.CONFIG_NAME).write_text(SITE)
    with pytest.raises(EdgewardError, match="no network is up"):
        running.find_config(None)
    with running.network_folder() as first:
        (first / running.CONFIG_NAME).write_text(SITE.replace("a.test", "b.test"))
        assert list(running.find_config(None).sites) == ["b.test"]
        with running.network_folder() as second:
            (second / running.CONFIG_NAME).write_text(SITE)
            with pytest.raises(EdgewardError, match="several networks are up"):
                running.find_config(None)


def test_a_state_folder_that_others_can_read_is_refused():
    running.state_folder().chmod(0o755)
    with pytest.raises(EdgewardError, match="mode 700"):
        running.find_config(None)


def test_a_log_record_stays_on_one_line():
    record = logging.makeLogRecord({"msg": "GET %s", "args": ("/a\nERROR b\x1b",)})
    assert logs.OneLineFormatter().format(record) == r"GET /a\x0aERROR b\x1b"
