"""Serves a site's pages with their embedded URLs pointing at edges.

A site is a *folder* or an *app*. `files` answers for a folder: `folder` decides what a URL may open,
`conditions` holds the rules for validators and ranges, and `documents` rewrites pages and stylesheets and
works out *fingerprints*. `proxy` stands in front of an app: `upstream` chooses among its URLs, `dialing` connects,
`forwarding` holds the header rules and `answers` reads what comes back. `websocket` is for other ASGI servers,
which offer no tunnel. `server` picks between folder and app.
"""

from pathlib import Path

DEMO_FOLDER = Path(__file__).parent / "demo"
