"""Which edges a serial's hostname resolves to."""

from backbone.members import Member, View


def choose_cluster(view: View) -> str | None:
    """The first cluster, by name, that has a live edge."""
    return next(iter(view.clusters), None)


def edges_for(serial: int, view: View) -> list[Member]:
    cluster = choose_cluster(view)
    return [] if cluster is None else view.order(cluster, serial)


def last_good(previous: View, current: View) -> View:
    """When every edge looks down, the fault may be in the looking, and an empty answer helps nobody."""
    return current if current.members else previous
