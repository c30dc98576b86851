"""Locks on folders, which the system frees when their holder dies."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import filelock

from jecga._checks import InputError


class Held(InputError):
    """Another process has the lock."""

    only_marked = False  # or had it, on a file system that cannot tell


@contextlib.contextmanager
def locked(path: Path, refusal: str, seconds: float = 0) -> Iterator[None]:
    path.parent.mkdir(parents=True, exist_ok=True)
    lock: filelock.BaseFileLock = filelock.FileLock(path)
    if marks := not _has_locks(path.parent):
        lock = filelock.SoftFileLock(path.with_name(f"{path.name}-marker"))
    try:
        lock.acquire(timeout=seconds)
    except filelock.Timeout:
        held = Held(
            f"{refusal} This file system has no locks (flock), so a process that was killed may "
            f"have left its marker. If none is running, delete {path.parent} and try again."
            if marks
            else refusal
        )
        held.only_marked = marks
        raise held from None
    try:
        yield
    finally:
        lock.release()


def _has_locks(folder: Path) -> bool:
    try:
        import fcntl
    except ImportError:  # Windows has its own
        return True
    # NFS turns flock into a byte-range lock, and a shared one needs a file open for reading.
    with open(folder / "probe", "a+") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except OSError as error:
            return isinstance(error, BlockingIOError)
    return True
