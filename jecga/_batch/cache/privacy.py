"""Who may read and write the cache. Programs hold the data that an objective closes over, and
whoever can write a program there can have it run.
"""

import contextlib
import functools
import itertools
import logging
import os
import stat
from pathlib import Path

_POSIX = os.name == "posix"  # elsewhere modes say nothing, and a user's folders are private


def is_trusted(folder: Path) -> bool:
    """Whether the folder, which is made if need be, is this user's and no one else can write it."""
    for level in itertools.filterfalse(Path.exists, [*reversed(folder.parents), folder]):
        level.mkdir(stat.S_IRWXU, exist_ok=True)
    facts = folder.stat()
    if _POSIX and (facts.st_uid != os.geteuid() or facts.st_mode & (stat.S_IWGRP | stat.S_IWOTH)):
        _mention(folder)
        return False
    return True


def made_private(folder: Path, entries: tuple[str, ...]) -> bool:
    """Closes our own cache folder to others, and returns whether it may be used.

    What it held while it was open is dropped, since others may have changed it. `entries` are the
    patterns of those files.
    """
    trusted, facts = is_trusted(folder), folder.stat()
    if _is_open(facts.st_mode):
        restrict(folder, *entries)
        if facts.st_uid != os.geteuid() or facts.st_mode & stat.S_IWOTH:  # not ours to close
            return False
        folder.chmod(stat.S_IRWXU)
        for path in itertools.chain(*map(folder.glob, entries)):
            path.unlink(missing_ok=True)
    return trusted and not _is_open(folder.stat().st_mode)  # some file systems ignore chmod


def restrict(folder: Path, *patterns: str) -> None:
    """Takes all rights from others on the user's own files that match, and follows no link."""
    with contextlib.suppress(OSError):  # the folder may be deleted at any time
        for path in itertools.chain(*map(folder.glob, patterns)):
            with contextlib.suppress(OSError):
                facts = path.lstat()
                exposed = _is_open(facts.st_mode) and not stat.S_ISLNK(facts.st_mode)
                if exposed and facts.st_uid == os.geteuid():
                    path.chmod(facts.st_mode & stat.S_IRWXU)


def _is_open(mode: int) -> bool:
    return _POSIX and bool(mode & (stat.S_IRWXG | stat.S_IRWXO))


@functools.cache  # once in a process
def _mention(folder: Path) -> None:
    logging.getLogger("jecga").warning(
        "jecga: compiling without the cache, since another user owns or can write %s.", folder
    )
