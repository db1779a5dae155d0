"""Each way of installing gives a working program. Slow, and needs a package index."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import httpx
import pytest

from tests.support import need_program
from tests.support.network import fetch_from_edge, running_network

pytestmark = pytest.mark.skipif(
    not os.environ.get("EDGEWARD_TEST_INSTALL"), reason="slow; `make test-install` runs it"
)

ROOT = Path(__file__).parents[2]


def run(*command, cwd):
    return subprocess.run(command, cwd=cwd, check=True, stdout=subprocess.PIPE, text=True).stdout


@pytest.fixture
def clone(tmp_path):
    """A repository of the work tree as it is now, without what git ignores."""
    git, folder = need_program("git"), tmp_path / "clone"
    for name in run(git, "ls-files", "-z", "--cached", "--others", "--exclude-standard", cwd=ROOT).split(
        "\0"
    ):
        if (ROOT / name).is_file():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, folder / name)
    run(git, "init", "-q", cwd=folder)
    run(git, "add", ".", cwd=folder)
    settings = ["-c", "user.name=test", "-c", "user.email=test@example.com", "-c", "commit.gpgsign=false"]
    run(git, *settings, "commit", "-qm", "Snapshot", cwd=folder)
    return folder


def wheel(clone):
    run(sys.executable, "-m", "build", cwd=clone)
    return next((clone / "dist").glob("*.whl"))


def git_url(clone):
    return f"git+{clone.as_uri()}"


@pytest.mark.timeout(600)
@pytest.mark.parametrize("source", [wheel, git_url])
def test_a_new_venv_serves_the_demo_from_another_folder(source, clone, tmp_path):
    scripts, elsewhere = tmp_path / "venv" / "bin", tmp_path / "elsewhere"
    elsewhere.mkdir()
    run(sys.executable, "-m", "venv", scripts.parent, cwd=elsewhere)
    run(scripts / "pip", "install", "--quiet", source(clone), cwd=elsewhere)
    shutil.rmtree(clone)

    if shutil.which("gcc"):
        assert "(compiled)" in run(scripts / "edgeward", "--version", cwd=elsewhere)
    with running_network(program=[scripts / "edgeward"], cwd=elsewhere) as network:
        page = httpx.get(network.ready["site"], trust_env=False).raise_for_status().text
        urls = set(re.findall(r"http://a\d+\.g\.cdn\.localhost:\d+/demo\.localhost/[\w./@-]+", page))
        assert len(urls) >= 3
        for url in urls:
            assert fetch_from_edge(network.ready["edges"][0], url).status_code == 200, url
