"""The closed loop: edges' visits go into a `ledger`, `choice` forecasts and places, and `planner` publishes."""
