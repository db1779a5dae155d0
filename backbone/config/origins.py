"""The keys that say how a site's origins are reached: buckets, and health probes."""

from backbone.config.table import Table


class Bucket(Table):
    """How an `s3://` origin is reached."""


class HealthCheck(Table):
    """How edges probe a site's origins."""
