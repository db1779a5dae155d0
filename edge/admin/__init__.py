"""What an edge tells those who run it: a private HTTP API (`server`, and a module for each route), and `reports`."""
