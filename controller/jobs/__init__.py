"""Heavy work on a Dask cluster, in the order of the Fair Sojourn Protocol (FSP).

A *job* is one plan, or one operator's run: rounds of *tasks*. A *slot* is a worker's thread, and a job's *size* is
in slot-seconds. `sharing` and `queue` decide the order. The `gate` applies it inside Dask's scheduler, so that it
covers every client, and `cluster` is the engine that sends work there.
"""
