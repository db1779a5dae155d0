"""What all parts of a network must agree on, a sub-package a topic.

A *site* is named by its hostname, and an *object* by its site and request target (`urls`). The object's *serial*
(`naming`) picks its hostname and, on a cluster's *ring*, the order of edges that hold it. The ring is built from
the *members* that are announcing themselves in Redis (`membership`).
"""

from backbone import moved

moved.install()
