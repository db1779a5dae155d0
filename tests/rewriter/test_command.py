import subprocess
import sys

import pytest

from tests.rewriter.cases import PAGE, brief


def run(*arguments, stdin=b""):
    command = [sys.executable, "-m", "edgeward", "rewrite", "--domain", "cdn.test", *map(str, arguments)]
    return subprocess.run(command, input=stdin, capture_output=True, check=False)


def test_a_page_from_standard_input():
    result = run("-", "--url", PAGE, "--exclude", "*.gif", stdin=b"\xff\r\n<img src=a><img src=b.gif>")
    assert brief(result.stdout.decode("latin-1")) == "\xff\r\n<img src=EDGE/dir/a><img src=b.gif>"


def test_a_stylesheet_is_known_by_its_name(tmp_path):
    (tmp_path / "s.CSS").write_text("a{b:url(/a)}")
    assert brief(run(tmp_path / "s.CSS", "--url", PAGE).stdout.decode()) == "a{b:url(EDGE/a)}"


@pytest.mark.parametrize(("url", "message"), [(PAGE, b"cannot read"), ("example.com", b"not a page's URL")])
def test_mistakes_are_named(tmp_path, url, message):
    result = run(tmp_path / "missing", "--url", url)
    assert result.returncode != 0
    assert message in result.stderr
    assert b"Traceback" not in result.stderr
