"""Puts a network under load, or studies one on paper.

`live` sends real requests, and `simulation` runs the product's ring, eviction, mapping and planning offline.
Both use `selection`, the client's own choice among servers, which `client` offers to programs. `charts` and
`page` draw their reports.
"""
