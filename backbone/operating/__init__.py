"""What operators see and do, the same from the command line and the dashboard."""
