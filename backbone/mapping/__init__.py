"""From a client's address to a cluster and its edges, and the reports and maps that steer that."""
