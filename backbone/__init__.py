"""What all parts of a network must agree on.

A *site* is named by its hostname, and an *object* by its site and request target. The object's *serial*
(`names`) picks its hostname and, on a cluster's *ring* (`ring`), the order of edges that hold it. The ring
is built from the *members* that are announcing themselves in Redis (`membership`).
"""
