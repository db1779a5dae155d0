"""What one process of an edge knows about its own work. Everything reports to the `Observer`.

A `Meter` watches one response go out. `traffic` keeps the totals, `demand` the counts by object, and
`access_log` writes the `lines`. A *snapshot* is one worker's `metrics` as plain data, ready to merge.
"""

from edge.observing.observer import Observer

__all__ = ["Observer"]
