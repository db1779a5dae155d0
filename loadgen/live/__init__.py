"""Real load. A `workload` makes *visits*, each a series of requests. A `driver` in each process starts them on
schedule, `steering` picks their servers and `fetcher` sends them. `run` gathers the drivers' *ticks* into
`results`, which `reports` shows."""
