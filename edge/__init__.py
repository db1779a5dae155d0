"""The caching proxy.

`server` speaks HTTP to clients and hands each request to `pipeline`, whose `steps` ask the pure rules in `routing`
and `caching` what may be done, answer from `storage` or from `upstream` (a peer or the origin), and report to
`observing`. `http` holds syntax and messages, and `node` puts one edge together. `build` says what is compiled.
"""

import backbone  # noqa: F401 (its table of moved names covers this package too)
from edge import build

build.choose()
