"""What edges and the controller tell one another about demand and placement."""
