"""What a URL means: its site and target, its rules and cache key, and its signature."""
