"""The windows that bound how much of the uploads waits for the origin (RFC 9113 §5.2).

Only the streams' windows hold a client back. If the connection's did, uploads that the origin has not turned to
yet could use it up, and stop the one that the origin is waiting for.
"""

from typing import Final

# Every upload has this much. Those that the origin reads widen it, from what their connection has to spare.
STREAM_WINDOW: Final = 64 * 1024
WIDEST_WINDOW: Final = 1024 * 1024
SPARE_WINDOW: Final = 4 * WIDEST_WINDOW
# It reopens as data arrives.
CONNECTION_WINDOW: Final = 2**31 - 1
# For the rest of an upload that nobody wants.
DISCARD_WINDOW: Final = CONNECTION_WINDOW - WIDEST_WINDOW


class SpareWindow:
    """Lends one connection's uploads equal parts of `SPARE_WINDOW`."""

    def __init__(self) -> None:
        self.uploads = self.lent = 0

    def renew(self, loan: int, returnable: int) -> int:
        """What an upload has from now on. A window can be taken back only as far as it has been used."""
        fair = min(WIDEST_WINDOW - STREAM_WINDOW, SPARE_WINDOW // max(self.uploads, 1))
        renewed = max(min(fair, loan + SPARE_WINDOW - self.lent), loan - returnable)
        self.lent += renewed - loan
        return renewed
