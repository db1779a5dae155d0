"""Serves a site's pages with their embedded URLs pointing at edges.

A site is a *folder* or an *app*. `files` answers for a folder: `folder` decides what a URL may open,
`conditions` holds the rules for validators and ranges, and `documents` rewrites pages and stylesheets and
works out *fingerprints*. `proxy` and `websocket` stand in front of an app, with the header rules in
`forwarding`. `server` picks between the two.
"""

from pathlib import Path

DEMO_FOLDER = Path(__file__).parent / "demo"
