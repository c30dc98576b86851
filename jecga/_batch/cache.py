"""Keeping programs between processes."""

import contextlib
import contextvars
import os
from collections.abc import Iterator
from pathlib import Path

import jax
import platformdirs
from jax.experimental.compilation_cache import compilation_cache

# Where traced programs go: set only inside `persistent_cache`.
trace_folder = contextvars.ContextVar[Path | None]("trace_folder", default=None)


@contextlib.contextmanager
def persistent_cache() -> Iterator[None]:
    """Keep traced and compiled programs in JAX's cache folder, or else in one of the user's."""
    settings: dict[str, object] = {"jax_persistent_cache_min_compile_time_secs": 0}
    folder = jax.config.values["jax_compilation_cache_dir"]
    if folder is None:
        own = platformdirs.user_cache_path("jecga")
        with contextlib.suppress(OSError):
            own.mkdir(parents=True, exist_ok=True)
        if os.access(own, os.W_OK):
            settings["jax_compilation_cache_dir"] = folder = str(own)
    local = folder and "://" not in folder and jax.config.values["jax_enable_compilation_cache"]
    before = {name: jax.config.values[name] for name in settings}
    token = trace_folder.set(Path(folder) if local else None)
    try:
        _apply(settings)
        yield
    finally:
        _apply(before)
        trace_folder.reset(token)


def _apply(settings: dict[str, object]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()  # JAX reads these settings only once otherwise
