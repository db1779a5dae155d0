"""Mistakes among the keys for regions, resources and name servers."""

from collections import defaultdict
from collections.abc import Iterator

from backbone.config.model import Config
from backbone.config.problems import Problem
from backbone.config.records import read_record
from backbone.config.values import suggestion
from backbone.naming.names import DEFAULT_GROUP

_CNAME = 5


def steering_contradictions(config: Config) -> Iterator[Problem]:
    yield from _regions(config)
    yield from _resources(config)
    for tier in ("high", "low") if config.dns else ():
        if not any(server.tier in (tier, "both") for server in config.dns.values()):
            yield Problem(
                ("dns",), f'no name server is in the {tier} tier; give one tier = "{tier}" or "both"'
            )


def record_mistakes(config: Config) -> Iterator[Problem]:
    kinds: defaultdict[str, list[int]] = defaultdict(
        list, {f"{name}.{config.domain}": [0] for name in config.dns}
    )
    kinds[config.domain].append(0)
    for index, line in enumerate(config.records):
        try:
            record = read_record(line, config)
        except ValueError as error:
            yield Problem(("records", index), str(error))
            continue
        kinds[record.owner].append(record.kind)
        if _CNAME in kinds[record.owner] and len(kinds[record.owner]) > 1:
            yield Problem(
                ("records", index), f"{record.owner} cannot have a CNAME and other records; remove one"
            )


def _regions(config: Config) -> Iterator[Problem]:
    clusters = {*config.clusters, *(edge.cluster for edge in config.edges.values())}
    owners: dict[tuple[str, object], str] = {}
    for name, region in config.regions.items():
        if name == DEFAULT_GROUP and (region.networks or region.countries or region.continents):
            yield Problem(
                ("regions", name), "this region is everyone else; give it only `location` or `latency`"
            )
        for key in ("networks", "countries", "continents"):
            for value in getattr(region, key):
                if (first := owners.setdefault((key, value), name)) != name:
                    yield Problem(("regions", name, key), f"{value} is in region {first} too; remove one")
        if (region.countries or region.continents) and config.mapping.database is None:
            yield Problem(("mapping", "database"), f"region {name} needs it; name a MaxMind .mmdb file")
        for cluster in sorted(region.latency.keys() - clusters) if clusters else ():
            yield Problem(
                ("regions", name, "latency", cluster),
                f"there is no such cluster; {suggestion(cluster, clusters)}",
            )


def _resources(config: Config) -> Iterator[Problem]:
    resources = config.resources
    classes: dict[str, str] = {}
    for name, resource in resources.items():
        if resource.parent and resource.parent not in resources:
            yield Problem(
                ("resources", name, "parent"),
                f"there is no such resource; {suggestion(resource.parent, resources)}",
            )
        step, depth = name, 0
        while step in resources and depth <= len(resources):
            step, depth = resources[step].parent or "", depth + 1
        if depth > len(resources):
            yield Problem(("resources", name, "parent"), "the parents form a circle; leave one without")
        for kind in resource.classes:
            if (first := classes.setdefault(kind, name)) != name:
                yield Problem(
                    ("resources", name, "classes"), f"{kind} loads {first} already; a class has one path"
                )
    for name, site in config.sites.items():
        if site.traffic_class not in classes:
            yield Problem(
                ("sites", name, "traffic_class"),
                f"no resource has this class; {suggestion(site.traffic_class, classes)}",
            )
    for name, cluster in config.clusters.items():
        for unknown in sorted(cluster.capacity.keys() - resources.keys()):
            yield Problem(
                ("clusters", name, "capacity", unknown),
                f"there is no such resource; {suggestion(unknown, resources)}",
            )
