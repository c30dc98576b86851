"""Keeping clear of Linux's limit on a process's memory mappings.

A compiled program holds hundreds, and past the limit XLA aborts the process. A study or a loop
would get there after about a hundred programs.
"""

import time
from collections.abc import Callable
from pathlib import Path

_PAUSE_SECONDS = 2  # counting takes milliseconds, and few programs can be loaded in this time


def share_used() -> float:
    """Return this process's memory mappings as a share of the limit, or 0 if there is none."""
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") / limit
    except (OSError, ValueError):
        return 0


class Watch:
    """Frees compiled programs before their mappings reach the limit."""

    def __init__(self, release: Callable[[], None]) -> None:
        """Begin to watch. `release` is the function that frees the programs."""
        self.release, self.looked = release, -float("inf")
        self.kept = 0.0  # after the last release: the user's own programs, for the most part

    def make_room(self) -> None:
        """Free the programs if half of the room that could be had for mappings is taken."""
        if time.monotonic() - self.looked > _PAUSE_SECONDS:
            if share_used() > (1 + self.kept) / 2:
                self.release()
                self.kept = share_used()
            self.looked = time.monotonic()
