"""The network's overview. It follows the membership, and shows it as an API (`app`) and a `dashboard`.

It also takes purges (`purge`). Nothing that serves content waits for it.
"""
