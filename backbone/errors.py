class EdgewardError(Exception):
    """A failure that the user can mend. Commands print its message, without a traceback."""
