"""Fuzzing of the parsers that read the network. Each module has `SEEDS`, and a `check` that takes any bytes."""
