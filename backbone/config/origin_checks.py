"""Mistakes among the keys for buckets."""

from collections.abc import Iterator

from backbone.config.buckets import bucket_access
from backbone.config.model import Config, Site
from backbone.config.problems import Problem
from backbone.config.values import is_bucket

ONLY_EDGES_READ_BUCKETS = "edges read a bucket themselves, and `edgeward origin` cannot"
_NO_HOST = "a bucket's `Host` is part of its signature; remove this, and see `endpoint` in `bucket`"


def origin_contradictions(config: Config) -> Iterator[Problem]:
    for name, site in config.sites.items():
        for problem in _of_site(site):
            yield Problem(("sites", name, *problem.key), problem.message)


def _of_site(site: Site) -> Iterator[Problem]:
    buckets = list(filter(is_bucket, site.app_urls))
    if buckets and site.address:
        yield Problem(("address",), f"{ONLY_EDGES_READ_BUCKETS}; remove this, and see `rewrite_at_edge`")
    if buckets and site.origin_host:
        yield Problem(("origin_host",), _NO_HOST)
    if buckets and site.health_check:
        for key in ("host", "headers"):
            if getattr(site.health_check, key):
                yield Problem(("health_check", key), "a bucket gets only the edge's own headers; remove this")
    for index, rule in enumerate(site.rules):
        its = list(filter(is_bucket, rule.origin or ()))
        if its and rule.origin_host:
            yield Problem(("rules", index, "origin_host"), _NO_HOST)
        buckets += its
    if site.bucket is None:
        return
    if not buckets:
        yield Problem(
            ("bucket",), 'no origin is a bucket; write origin = "s3://BUCKET/PREFIX", or remove this'
        )
    for url in dict.fromkeys(buckets):
        try:
            # The environment that counts is the edge's, which may be another machine's.
            bucket_access(url, site.bucket, {})
        except ValueError as error:
            yield Problem(("bucket", "addressing"), str(error))
