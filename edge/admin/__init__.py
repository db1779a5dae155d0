"""The edge's private HTTP API: a small `server` with a table of routes, and a module for each route."""
