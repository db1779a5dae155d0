"""Fault drills and a soak, under verified load. docs/reliability.md describes them."""
