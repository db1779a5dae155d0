"""S3-compatible buckets as origins.

`objects` finds a target's object, `signature` signs the request for it, and `faults` reads the bucket's errors. A
`BucketReader` (`reader`) puts them together, so that the rest of the edge sees a plain file server.
"""
