"""The disk tier.

A `record` is an entry's head with its whole body, a slice, or a compressed copy. A store holds records: an
SQLite index with the small bodies, and a file for each large one. `folder` says which store is in use and by
whom. `reading` and `writing` work on it from threads, `keeper` decides what happens when they fail, and
`tier` is the side that the event loop sees.
"""
