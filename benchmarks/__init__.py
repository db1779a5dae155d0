"""Run one as `python -m benchmarks.NAME`. Each sends traffic only to servers that it starts on loopback."""

import os

# As the `edgeward` command does.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
