"""The controller's HTTP API.

An `Operation` (`operations`) pairs a route with the `shapes` of what it takes and gives. `serving` checks the
token and those shapes, and `openapi` describes them, so the document cannot drift from the routes.
`views` read the network and `actions` change it.
"""
