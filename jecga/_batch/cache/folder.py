"""The folder that keeps programs between processes, and JAX's settings for it.

A program holds the data that its objective closes over, and whoever can write one can have it run.
So only the folder's owner may enter it.
"""

import contextlib
import contextvars
import os
import stat
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax

from jecga._batch.progress import say_once
from jecga._internals import find
from jecga._store import files

OWN_PREFIX = "jecga_"  # of the names of the programs that are kept with their traces
_MOST_BYTES = 1 << 30
_FOLDER = "jax_compilation_cache_dir"
_cache = find("jax.experimental.compilation_cache.compilation_cache", "reset_cache")

# Where traced programs go: set only inside `keeping_traces`.
trace_folder = contextvars.ContextVar[Path | None]("trace_folder", default=None)
# Called when a program is found neither in memory nor on disk.
before_compiling = contextvars.ContextVar[Callable[[], None]](
    "before_compiling", default=lambda: None
)
_wanted = contextvars.ContextVar[Any]("settings_of_jax_cache", default=None)
_lock = threading.RLock()
_users = 0  # of JAX's cache, in all threads
_before: dict[str, Any] = {}  # its settings without them


@contextlib.contextmanager
def persistent_cache(keep: bool = True) -> Iterator[None]:
    """Keep traces and all compiled programs on disk. Unless `keep`, not even JAX keeps any."""
    with keeping_traces(keep), keeping_compiled():
        yield


@contextlib.contextmanager
def keeping_traces(keep: bool = True) -> Iterator[None]:
    """Keep our traced programs in the cache folder, if there can be a private one."""
    if folder := _private_folder() if keep else None:
        _trim(folder)
    settings = {_FOLDER: folder and str(folder), "jax_persistent_cache_min_compile_time_secs": 0}
    first, second = trace_folder.set(folder), _wanted.set(settings)
    try:
        yield
    finally:
        trace_folder.reset(first)
        _wanted.reset(second)


def keeping_compiled() -> contextlib.AbstractContextManager[None]:
    """Inside `keeping_traces`, put JAX's cache beside the traces, or turn it off with them."""
    return _jax_settings(_wanted.get())


def private_jax_cache() -> contextlib.AbstractContextManager[None]:
    """If the user has turned JAX's own cache on, send what it keeps to our private folder."""
    if _cache is None or not _their_folder():
        return contextlib.nullcontext()
    return _jax_settings(_wanted.get() or {_FOLDER: (own := _private_folder()) and str(own)})


@contextlib.contextmanager
def _jax_settings(settings: dict[str, Any] | None) -> Iterator[None]:
    """Apply any settings of JAX's cache.

    They are global: the first thread in changes them, and the last one out restores them.
    """
    global _users
    if settings is None:
        yield
        return
    with _lock:
        if not _users:
            _before.update({name: jax.config.values[name] for name in settings})
            _apply(settings)
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _apply(_before)
                _before.clear()


def _apply(settings: dict[str, Any]) -> None:
    """Change settings of JAX's cache, and make JAX read them again."""
    for name, value in settings.items():
        jax.config.update(name, value)
    if _cache is not None:
        _cache.reset_cache()


def _their_folder() -> str | None:
    """Return the folder that the user has set for JAX's cache."""
    with _lock:
        return (jax.config.values | _before)[_FOLDER]


def _private_folder() -> Path | None:
    """Return a private folder inside the user's JAX cache, or else their cache folder for us."""
    if _cache is None or not jax.config.values["jax_enable_compilation_cache"]:
        return None
    with contextlib.suppress(ImportError, OSError, RuntimeError):  # the last, with no home folder
        if (theirs := _their_folder()) and "://" not in theirs:  # who reads a bucket is unknown
            parent = files.absolute("JAX_COMPILATION_CACHE_DIR", theirs)
            for path in *parent.glob("jecga-*.trace"), *parent.glob(f"jit_{OWN_PREFIX}*"):
                with contextlib.suppress(OSError):  # 0.1.0 left these open, with their data
                    if not path.is_symlink():
                        path.chmod(0o600)
            _require(parent, stat.S_IWGRP | stat.S_IWOTH)
            folder = parent / "jecga-private"
        else:
            import platformdirs  # a stock JAX image lacks it

            folder = platformdirs.user_cache_path("jecga").absolute()
        if _require(folder, stat.S_IWOTH) & 0o077:
            folder.chmod(stat.S_IRWXU)
            _require(folder, 0o077)  # some file systems ignore chmod
            for path in _entries(folder):  # others may have changed them
                path.unlink(missing_ok=True)
        return folder if os.access(folder, os.W_OK) else None
    return None


def _require(folder: Path, closed: int) -> int:
    """Make the folder if need be, and return its mode, or 0 on a system where modes say nothing.

    Raises:
        PermissionError: if it is another user's, or has one of the permission bits in `closed`.
    """
    for level in *reversed(folder.parents), folder:
        level.mkdir(stat.S_IRWXU, exist_ok=True)
    if os.name != "posix":
        return 0
    if (facts := folder.stat()).st_uid != os.geteuid() or facts.st_mode & closed:
        say_once(f"compiling without the cache, since another user owns or can write {folder}.")
        raise PermissionError
    return facts.st_mode


def _trim(folder: Path) -> None:
    """Delete the entries that were used least lately, past the limit, and the empty ones.

    `jax_compilation_cache_max_size` would not count the traces, and with it JAX stores nothing in
    a folder that has one entry from before. Nor does JAX replace one that a full disk left empty.
    """
    with contextlib.suppress(OSError):  # another process may be at the same work
        facts, total = {path: path.stat() for path in _entries(folder)}, 0
        for path in sorted(facts, key=lambda path: -facts[path].st_atime):
            total += (size := facts[path].st_size)
            if total > _MOST_BYTES or not size:
                path.unlink()


def _entries(folder: Path) -> list[Path]:
    """Return the compiled programs and the traces in the folder."""
    return [*folder.glob("*-cache"), *folder.glob("*.trace")]
