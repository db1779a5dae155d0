"""Run one as `python -m benchmarks.NAME`. Each sends traffic only to servers that it starts on loopback."""
