"""Run one as `python -m benchmarks.NAME`. Each sends traffic only to servers that it starts on loopback,
or in network namespaces that it makes.
"""

import os

# As the `edgeward` command does.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
