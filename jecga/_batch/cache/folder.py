"""Keeping programs between processes."""

import contextlib
import contextvars
import importlib
import itertools
import os
import threading
import time
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax

from jecga._batch.cache import privacy
from jecga._internals import find
from jecga._store import files

_MOST_BYTES = 1 << 30
_CLOCK_SECONDS = 2  # by which file times may lag
_ZSTANDARD = b"\x28\xb5\x2f\xfd"
_FOLDER = "jax_compilation_cache_dir"
_KINDS = "*-cache", "*.trace"  # of entries
OWN_PREFIX = "jecga_"  # of the names of the programs that are kept with their traces
_cache = find("jax.experimental.compilation_cache.compilation_cache", "reset_cache")

# Where traced programs go: set only inside `keeping_traces`.
trace_folder = contextvars.ContextVar[Path | None]("trace_folder", default=None)
# Called when a program is found neither in memory nor on disk.
before_compiling = contextvars.ContextVar[Callable[[], None]](
    "before_compiling", default=lambda: None
)
_wanted = contextvars.ContextVar[dict[str, object] | None]("settings_of_jax_cache", default=None)
_lock = threading.RLock()
_users: list[object] = []  # of JAX's cache, in all threads
_before: dict[str, object] = {}  # its settings without them


@contextlib.contextmanager
def persistent_cache(keep: bool = True) -> Iterator[None]:
    """Keeps our traces on disk, and all that is compiled. Unless `keep`, not even JAX keeps any."""
    with keeping_traces(keep), keeping_compiled():
        yield


@contextlib.contextmanager
def private_jax_cache() -> Iterator[None]:
    """If the user has turned JAX's own cache on, what it keeps goes to our private folder."""
    with contextlib.ExitStack() as stack:
        if _cache is not None and _their_folder():
            if _wanted.get() is None:
                stack.enter_context(_using(_usable_folder(), {}))
            stack.enter_context(keeping_compiled())
        yield


@contextlib.contextmanager
def keeping_traces(keep: bool = True) -> Iterator[None]:
    """Keeps traces in a folder that only this user can enter, if there can be one."""
    if (folder := _usable_folder() if keep else None) is not None:
        _trim(folder)
        _heal(folder)
    token = trace_folder.set(folder)
    try:
        with _using(folder, {"jax_persistent_cache_min_compile_time_secs": 0}):
            yield
    finally:
        trace_folder.reset(token)


@contextlib.contextmanager
def _using(folder: Path | None, settings: dict[str, object]) -> Iterator[None]:
    token = _wanted.set(settings | {_FOLDER: folder and str(folder)})
    try:
        yield
    finally:
        _wanted.reset(token)
        if folder is not None:  # JAX writes by the umask
            privacy.restrict(folder.parent, folder.name, f"{folder.name}/**/*")


@contextlib.contextmanager
def keeping_compiled() -> Iterator[None]:
    """Inside `keeping_traces`, puts JAX's cache beside the traces, or turns it off with them.

    Its settings are global: the first thread in changes them, and the last one out restores them.
    """
    if (settings := _wanted.get()) is None:
        yield
        return
    with _lock:
        if not _users:
            _before.update({name: jax.config.values[name] for name in settings})
            _apply(settings)
        _users.append(None)
    try:
        yield
    finally:
        with _lock:
            _users.pop()
            if not _users:
                _apply(_before)
                _before.clear()


def _their_folder() -> Any:
    with _lock:
        return (jax.config.values | _before)[_FOLDER]


def _usable_folder() -> Path | None:
    """Returns a private folder inside the user's JAX cache, or else their cache folder for us."""
    if _cache is None or not jax.config.values["jax_enable_compilation_cache"]:
        return None
    theirs = _their_folder()
    try:
        if theirs and "://" not in theirs:  # who can read a bucket is not ours to know
            parent = files.absolute("JAX_COMPILATION_CACHE_DIR", theirs)
            privacy.restrict(parent, "jecga-*.trace", f"jit_{OWN_PREFIX}*")  # as 0.1.0 left
            folder, usable = parent / "jecga-private", privacy.is_trusted(parent)
        else:
            import platformdirs  # a stock JAX image lacks it

            folder, usable = platformdirs.user_cache_path("jecga").absolute(), True
        usable = usable and privacy.made_private(folder, _KINDS) and os.access(folder, os.W_OK)
    except (ImportError, OSError, RuntimeError):  # the last, for a user with no home
        return None
    return folder if usable else None


def _trim(folder: Path) -> None:
    """Drops what was used least lately, past the limit."""
    entries, total = _entries(folder, *_KINDS), 0
    for path in sorted(entries, key=lambda p: -max(entries[p].st_atime, entries[p].st_mtime)):
        if (total := total + entries[path].st_size) > _MOST_BYTES:
            with contextlib.suppress(OSError):
                path.unlink()


def _heal(folder: Path) -> None:
    """JAX never replaces an entry that a kill or a full disk has cut short, so this drops those."""
    marker, began = folder / "jecga-checked", time.time() - _CLOCK_SECONDS
    with contextlib.suppress(OSError):
        checked = marker.stat().st_mtime if marker.exists() else 0
        for path, facts in _entries(folder, "*-cache").items():
            with contextlib.suppress(FileNotFoundError):
                if facts.st_ctime >= checked and not _is_whole(path.read_bytes()):
                    path.unlink()
        marker.touch()
        os.utime(marker, (began, began))


def _is_whole(entry: bytes) -> bool:
    try:
        if not entry.startswith(_ZSTANDARD):
            return bool(zlib.decompress(entry))
        for name in "compression.zstd", "zstandard":  # JAX uses these if they are there
            with contextlib.suppress(ImportError):
                return bool(importlib.import_module(name).decompress(entry))
    except Exception:  # each library has errors of its own
        return False
    return True


def _entries(folder: Path, *patterns: str) -> dict[Path, os.stat_result]:
    entries = {}
    for path in itertools.chain(*map(folder.glob, patterns)):
        with contextlib.suppress(OSError):  # another process may be at the same work
            entries[path] = path.stat()
    return entries


def _apply(settings: dict[str, object]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    if _cache is not None:
        _cache.reset_cache()  # JAX reads these settings only once otherwise
