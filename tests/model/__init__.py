"""A small real network under random use, beside a model of what each client may get.

`site` is the origin and its objects, `network` runs the edges, `oracle` holds the three invariants, and `run`
chooses the steps. A seed fixes the steps, but not how concurrent ones interleave.
"""
