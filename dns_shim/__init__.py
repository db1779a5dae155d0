"""The authoritative name server for a network's domain.

The `zone` says which records a name has, and `steering` which edges a serial's hostname gets. `answers` turns
a query's bytes into a reply's without any I/O; `transport` carries them, and `server` follows the membership.
"""
