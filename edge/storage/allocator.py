"""Makes the process's size follow what the cache counts."""

import ctypes

_M_ARENA_MAX = -8


def share_one_heap() -> None:
    """glibc gives each thread a heap, and what is freed in one is of no use to the others.

    Bodies come from the network on the loop and from the disk on other threads, so each of those heaps would
    grow to the size of the cache. Call this before any thread starts.
    """
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_ARENA_MAX, 1)
