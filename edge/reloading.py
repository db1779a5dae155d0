"""Which changes to the config a running edge can take."""

from operator import attrgetter

from backbone.config import Config
from backbone.errors import EdgewardError
from edge.server.listeners import endpoints
from edge.workers.team import workers_of

_FIXED = ("domain", "redis", "cache.disk", "cache.folder", "cache.policy", "cache.slice", "tls.between_edges")
_FIXED_FOR_THE_EDGE = ("address", "listen", "admin", "cluster", "disk")


def check_reloadable(old: Config, new: Config, name: str) -> None:
    changed = [key for key in _FIXED if attrgetter(key)(old) != attrgetter(key)(new)]
    before, after = old.edges[name], new.edges[name]
    changed += [
        f"edges.{name}.{key}" for key in _FIXED_FOR_THE_EDGE if getattr(before, key) != getattr(after, key)
    ]
    if workers_of(old, name) != workers_of(new, name):
        changed.append("workers")
    if not changed and endpoints(old, name) != endpoints(new, name):
        changed.append("the ports")
    if changed:
        raise EdgewardError(f"a change of {', '.join(changed)} needs a restart")
