"""Real apps behind `edgeward up`, in Chromium. Each module has a `site` fixture, made once for each mode.

A test also fails if any of its visitors met a failed request, a console error or a double download.
Each visitor's last screen is left in the test's temporary folder.
"""

import pytest

from tests.apps.support.front import MODES
from tests.apps.support.visitor import Visitor
from tests.support.browser import chromium

_OFF = pytest.param("off", marks=pytest.mark.skip(reason="slow; `make test-apps` runs it"))


@pytest.fixture(scope="module", params=MODES or [_OFF])
def mode(request):
    return request.param


@pytest.fixture
def edges(mode):
    if mode == "direct":
        pytest.skip("it is about the edges")


@pytest.fixture(scope="module")
def browser(site):
    with chromium(*site.browser_flags()) as browser:
        yield browser


@pytest.fixture
def new_visitor(browser, site, tmp_path):
    visitors = []

    def new_visitor():
        visitors.append(Visitor(browser, site.url))
        return visitors[-1]

    yield new_visitor
    faults = []
    for number, visitor in enumerate(visitors):
        with visitor.context:
            faults += visitor.faults()
            visitor.page.screenshot(path=tmp_path / f"visitor-{number}.png", caret="initial")
    assert not faults, "\n".join(faults)


@pytest.fixture
def visitor(new_visitor):
    return new_visitor()


@pytest.fixture
def stranger(new_visitor):
    return new_visitor()
