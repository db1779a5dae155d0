import sys

import pytest

from edgeward import cli


@pytest.fixture
def config(tmp_path):
    return tmp_path / "cdn.toml"


@pytest.fixture
def edgeward(monkeypatch, capsys):
    def run(*args):
        monkeypatch.setattr(sys, "argv", ["edgeward", *map(str, args)])
        with pytest.raises(SystemExit) as caught:
            cli.main()
        return (caught.value.code, *capsys.readouterr())

    return run
