"""The edge's half of the loop: it reports `visits`, takes its `share` of the plan, and the `warmer` fetches it.
`prefetcher` keeps those going against Redis."""
