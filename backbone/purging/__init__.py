"""A purge on its way: from a `request`, by the `log` in Redis or `direct`, to a `report`."""
