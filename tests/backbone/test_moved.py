"""What has moved is still importable by its released name."""

import importlib
import subprocess
import sys

import pytest

from backbone.moved import MOVED


@pytest.mark.parametrize("old", MOVED)
def test_every_name_is_found_at_its_old_place(old):
    for place in MOVED[old]:
        name, _, new = place.rpartition("=")
        home, _, new_name = new.partition(":")
        module = importlib.import_module(home)
        own = [key for key, value in vars(module).items() if getattr(value, "__module__", None) == home]
        for before, now in [(name, new_name)] if name else zip(own, own, strict=True):
            assert getattr(importlib.import_module(old), before) is getattr(module, now)


def test_an_old_name_works_as_a_programs_first_import():
    code = "from edge.errand import Trail; from backbone.membership import announce; from backbone import signing"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_name_that_never_was_is_still_an_error():
    with pytest.raises(ImportError, match="nonsense"):
        from edge.errand import nonsense  # noqa: F401
