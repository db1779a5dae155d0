"""Reads pages and stylesheets, to learn what a browser should fetch before it has the page (RFC 8297)."""
