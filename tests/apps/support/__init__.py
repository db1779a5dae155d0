"""Runs the apps in `../sites`, puts Edgeward in front of them, and visits them."""

from pathlib import Path

SITES = Path(__file__).parents[1] / "sites"
PASSWORD = "only for tests"
