"""Where responses are kept.

An `Entry` is one stored response. A small one holds its body; a large one holds `Slice`s, each of which is
stored and evicted alone. `memory` holds both within a budget, in the order that `eviction` gives, and `disk`
keeps them over restarts. `purges` knows which entries are out of date, and `cache` is the one door to
all of it.
"""
