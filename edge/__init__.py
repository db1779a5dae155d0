"""The caching proxy.

`server` speaks HTTP to clients and hands each request to `pipeline`, which asks the pure rules in `caching`
what may be done, and then answers from `storage` or from `upstream` (a peer or the origin). A fresh hit in
memory takes a short cut, `pipeline.hits`, that needs no task. `routing` says which site and rule a request
is for, `http` holds the syntax of fields, and `node` puts one edge together.
"""
