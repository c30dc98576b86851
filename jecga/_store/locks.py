"""Locks on folders, which the system frees when their holder dies."""

import errno
from pathlib import Path

import filelock

from jecga._checks import InputError

# filelock's own fallback knows only the first of these, and does not say when it was taken.
_NO_FLOCK = errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP


class Held(InputError):
    """Another process holds the lock."""

    only_marked = False


class _Marked(Held):
    """A marker file is there, whose process may be alive or dead."""

    only_marked = True


def locked(path: Path, refusal: str, seconds: float = 0) -> filelock.AcquireReturnProxy:
    """Take the lock at `path`, and return a context manager that frees it.

    On a file system without `flock`, the lock is a marker file.

    Raises:
        Held: with the text `refusal`, if the lock is not free within so many `seconds`.
    """
    try:
        return filelock.FileLock(path, fallback_to_soft=False).acquire(seconds)
    except filelock.Timeout:
        raise Held(refusal) from None
    except OSError as error:
        if error.errno not in _NO_FLOCK:
            raise
    try:
        return filelock.SoftFileLock(f"{path}-marker").acquire(seconds)
    except filelock.Timeout:
        raise _Marked(
            f"{refusal} This file system has no locks (flock), so a process that was killed may "
            f"have left its marker. If none is running, delete {path.parent} and try again."
        ) from None
