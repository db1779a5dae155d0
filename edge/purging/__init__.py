"""How purges reach an edge's marks (`storage.purges`), and outlive its process.

Purges come in *records*, each naming the one before, so that a missing one shows. They come from the log in
Redis (`follower`) or, without Redis, from the admin API. The `ledger` applies them to the cache and writes
them to the `journal` beside the disk tier. `purging` puts these together.
"""
