"""Offline studies. `winners` is the model of the Go-With-The-Winner paper and `experiments` its figures.
`caches` replays a history through simulated edges, and `capacity` asks it a planner's questions."""
