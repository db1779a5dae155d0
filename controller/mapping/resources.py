"""A cluster's resources form a tree, and each traffic class loads one path from a node to the root."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from backbone.config.steering import Resource


class Load(NamedTuple):
    """Traffic, in requests and bytes a second."""

    requests: float
    bytes: float


class ResourceTree:
    """Turns a traffic class's load into demands on a cluster's resources."""

    def __init__(self, resources: Mapping[str, Resource]) -> None:
        self.names = list(resources)
        self._in_bytes = [resource.unit == "bytes" for resource in resources.values()]
        self._paths: dict[str, list[int]] = {}
        for name, resource in resources.items():
            path, step = [], name
            while step in resources and self.names.index(step) not in path:
                path.append(self.names.index(step))
                step = resources[step].parent or ""
            self._paths |= dict.fromkeys(resource.classes, path)

    def demands(self, traffic_class: str, load: Load) -> tuple[tuple[int, float], ...]:
        """For each node of the class's path, from the leaf up: the node's number, and the load on it."""
        path = self._paths.get(traffic_class, ())
        return tuple((node, load.bytes if self._in_bytes[node] else load.requests) for node in path)

    def capacities(self, stated: Mapping[str, float], share: float = 1.0) -> list[float]:
        return [stated[name] * share if name in stated else math.inf for name in self.names]
