import re
import tomllib

import pytest

from backbone.config import ConfigError, dump_config, load_config, parse_config
from backbone.config.checks import gaps
from backbone.config.loading import MAX_CONFIG_BYTES
from tools import config_reference

SITE = '[sites."example.com"]\norigin = "public"\n'
EDGE = '[edges.one]\naddress = "192.0.2.1:80"\n'
PLAIN = f'domain = "cdn.example.net"\n{SITE}{EDGE}memory = "512MiB"\n'
SECRET = "correct-horse-battery"


@pytest.fixture
def load(tmp_path):
    def load(content):
        path = tmp_path / "cdn.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_config(path)

    return load


@pytest.mark.parametrize(
    "variant",
    [
        PLAIN.encode("utf-8-sig"),
        PLAIN.encode("utf-16"),
        PLAIN.replace("\n", "\r\n"),
        PLAIN.replace("cdn.example.net", "CDN.Example.NET.").replace("example.com", "Example.Com."),
        PLAIN.replace("edges.one", "edges.ONE").replace("512MiB", "0.5 gib"),
    ],
)
def test_the_way_it_is_saved_or_typed_changes_nothing(load, variant):
    assert load(variant) == load(PLAIN)


@pytest.mark.parametrize(
    ("content", "key", "mend"),
    [
        ("", "sites", 'add [sites."example.com"]'),
        (f'domian = "a.test"\n{SITE}', "domian", "did you mean `domain`?"),
        (f"{SITE}{EDGE}wieght = 2", "edges.one.wieght", "did you mean `weight`?"),
        (f'{SITE}domain = "a.test"', 'sites."example.com".domain', "move it above"),
        ('[sites.example.com]\norigin = "a"', "sites.example", 'write [sites."example.com"]'),
        ('[sites.a]\norigin = "localhost:3000"', "sites.a.origin", 'write "http://localhost:3000"'),
        ("[sites.a]\nserials = 4", "sites.a.origin", "missing; add it"),
        (f"{SITE}serials = 0", 'sites."example.com".serials', "use 1 or more"),
        (f'{SITE}[cache]\nmemory = "lots"', "cache.memory", '"512MiB"'),
        (f'{SITE}[cache]\nmemory = "512"', "cache.memory", "too small"),
        (f"{SITE}[cache]\nmemory = 512MiB", "memory", "put the value in quotes"),
        (f"domain = \u201ca.test\u201d\n{SITE}", "domain", "straight quotes"),
        (f'{SITE}[clusters.east]\n{EDGE}cluster = "eats"', "edges.one.cluster", "did you mean `east`?"),
        (f"{SITE}{EDGE}{EDGE.replace('one', 'two')}", "edges.two.address", "change one"),
        (f'{SITE}[edges.one]\naddress = ":80"', "edges.one.address", "listen ="),
        (SITE + SITE.replace("example", "EXAMPLE"), 'sites."EXAMPLE.com"', "merge the two"),
        (f'secret = {{ env = "EDGEWARD_UNSET" }}\n{SITE}', "secret", "export it"),
    ],
)
def test_a_mistake_names_file_key_and_mend(load, tmp_path, content, key, mend):
    with pytest.raises(ConfigError) as caught:
        load(content)
    assert f"{tmp_path / 'cdn.toml'}: {key}: " in str(caught.value)
    assert mend in str(caught.value)


def test_all_mistakes_are_reported_at_once(load):
    with pytest.raises(ConfigError) as caught:
        load(f'domain = "a b"\n{SITE}serials = 0\n{EDGE}weight = -1')
    assert len(caught.value.problems) == 3


@pytest.mark.parametrize(
    ("content", "cause"),
    [(b"# caf\xe9\n", "line 1 is not UTF-8"), (b"#" * (MAX_CONFIG_BYTES + 1), "over 4 MiB")],
    ids=["latin-1", "huge"],
)
def test_an_unreadable_file_is_refused(load, content, cause):
    with pytest.raises(ConfigError, match=cause):
        load(content)


def test_secrets_come_from_the_environment_or_a_file(load, tmp_path, monkeypatch):
    monkeypatch.setenv("THE_SECRET", SECRET)
    (tmp_path / "secret.txt").write_text(f"\ufeff{SECRET}\r\n", encoding="utf-8")
    for form in ('{ env = "THE_SECRET" }', '{ file = "secret.txt" }', f'"{SECRET}"'):
        config = load(f"secret = {form}\n{SITE}")
        assert config.secret == SECRET
        assert SECRET not in repr(config)


@pytest.mark.parametrize(
    "line",
    [
        'secret = "hunter2"',
        "secret = hunter2",
        'secret = ["hunter2"]',
        'secert = "hunter2"',
        'secret: "hunter2=="',
        'redis = "http://:hunter2@localhost"',
        'redis = "redis://:hunter2/x@localhost"',
        'redis "redis://:hunter2@localhost?db=1"',
        'sites.b.origin = "https://me:hunter2@b.test"',
        'sites.b.origin = "https://me:hunter2/x@b.test"',
        'sites.b.origin = "me:hunter2@b.test://"',
    ],
)
def test_no_message_repeats_a_secret(load, line):
    with pytest.raises(ConfigError) as caught:
        load(f"{line}\n")
    assert "hunter2" not in str(caught.value)


def test_a_dumped_config_loads_the_same_from_another_folder(load, tmp_path):
    config = load(PLAIN)
    assert config.sites["example.com"].folder == tmp_path / "public"
    assert parse_config(tomllib.loads(dump_config(config))) == config


def test_the_manuals_example_is_fit_to_deploy(load, monkeypatch):
    monkeypatch.setenv("EDGEWARD_SECRET", SECRET)
    monkeypatch.setenv("EDGEWARD_REDIS", "redis://192.0.2.6")
    example = re.search(r"```toml\n(.*?)```", config_reference.PAGE.read_text(), re.DOTALL)[1]
    assert list(gaps(load(example))) == []


def test_the_key_reference_is_current():
    page = config_reference.PAGE.read_text()
    assert page == config_reference.with_reference(page), "run `make docs`"
