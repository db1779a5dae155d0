"""What one process of an edge knows about its own work. Every request ends as a `Meter` given to the `Observer`.

`traffic` keeps the totals, `demand` the counts by object, and `access_log` writes the `lines`. A *snapshot* is one
worker's `metrics` as plain data, ready to merge.
"""
