"""Who is in the network: the `members`, their `heartbeats` in Redis, and each cluster's `ring`."""
