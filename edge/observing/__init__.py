"""What one process of an edge knows about its own work. Everything reports to the `Observer`.

A `Meter` watches one response go out. `traffic` keeps the totals, `demand` the counts by object, and
`access_log` writes the `lines`. A *snapshot* is a process's `metrics` as plain data, so workers' can be merged.
"""

from edge.observing.observer import Observer

__all__ = ["Observer"]
