"""The network's overview. It follows the membership, and shows it as an `api` and a `dashboard`.

The API also takes purges, prefetches and drains. Nothing that serves content waits for it.
"""
