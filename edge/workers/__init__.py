"""One edge on several cores.

The `supervisor` holds the ports and keeps a process running for each worker. Each worker owns a share of
the cache keys (`team`): it alone fetches them and keeps them on disk, and the others ask it as they would a
peer. What must reach every worker, such as a purge, goes by `calls`.
"""
