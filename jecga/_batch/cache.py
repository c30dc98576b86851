"""JAX's persistent compilation cache, for the command line and studies."""

import contextlib
import os
from collections.abc import Iterator

import jax
import platformdirs
from jax.experimental.compilation_cache import compilation_cache


@contextlib.contextmanager
def persistent_cache() -> Iterator[None]:
    """Keep compiled programs in the user's cache folder, unless JAX already has one."""
    settings: dict[str, object] = {"jax_persistent_cache_min_compile_time_secs": 0.1}
    if jax.config.values["jax_compilation_cache_dir"] is None:
        folder = platformdirs.user_cache_path("jecga")
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            settings["jax_compilation_cache_dir"] = str(folder)
    before = {name: jax.config.values[name] for name in settings}
    try:
        _apply(settings)
        yield
    finally:
        _apply(before)


def _apply(settings: dict[str, object]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()  # JAX reads these settings only once otherwise
