"""The processor cores that this process may use."""

import os


def cores() -> int:
    """Return how many cores this process may run on."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return count or 1
