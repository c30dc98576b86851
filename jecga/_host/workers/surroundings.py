"""What a function depends on besides its data: the process's settings, and where its code is."""

import contextlib
import multiprocessing
import os
import sys
import warnings
from contextlib import suppress
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from importlib.util import spec_from_file_location
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any, NamedTuple

import numpy as np

from jecga._host.workers.generators import GLOBAL, all_generators, reseed

# These change what JAX computes. Each is also the name of an environment variable.
_JAX_SETTINGS = (
    "jax_enable_x64",
    "jax_default_matmul_precision",
    "jax_default_prng_impl",
    "jax_threefry_partitionable",
    "jax_random_seed_offset",
    "jax_numpy_dtype_promotion",
    "jax_numpy_rank_promotion",
    "jax_debug_nans",
    "jax_debug_infs",
    "jax_disable_jit",
    "jax_platforms",
)
SCRIPT = "__main__", "__mp_main__"  # the second in a process that a pool has spawned
_LIBRARIES = Path(contextlib.__file__).parent, Path(__file__).parents[2]


class Source(NamedTuple):
    """A module of the user's, as it is on disk when the workers start."""

    file: str
    folders: list[str] | None  # of a package
    text: bytes | None  # None if a worker cannot run it


class Surroundings:
    """The settings of this thread, and the sources of the user's modules, for a worker to adopt."""

    def __init__(self) -> None:
        self.path, self.argv, self.folder = list(sys.path), list(sys.argv), os.getcwd()
        self.start_method = multiprocessing.get_start_method(allow_none=True)
        self.recursion_limit, self.float_errors = sys.getrecursionlimit(), np.geterr()
        # By name, or a worker would import the library of each category.
        filters: Any = warnings.filters
        self.filters = [(f[2].__module__, f[2].__name__, f[:2], f[3:]) for f in filters]
        self.random_states = _random_states()
        jax = sys.modules.get("jax")
        self.jax = {name: jax.config.values.get(name) for name in _JAX_SETTINGS} if jax else {}
        self.jax = {name: getattr(v, "value", v) for name, v in self.jax.items() if v is not None}
        # By JAX's default, the first worker to use a GPU would take three quarters of its memory.
        self.environment = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false", **os.environ}
        self.environment |= {name.upper(): str(value) for name, value in self.jax.items()}
        modules = {name: m for name, m in sys.modules.copy().items() if type(m) is ModuleType}
        script = vars(sys.modules["__main__"])
        self.script = script.get("__file__"), getattr(script.get("__spec__"), "name", None)
        specs = {name: vars(m).get("__spec__") for name, m in modules.items() if name not in SCRIPT}
        self.sources = {name: _source(spec) for name, spec in specs.items() if _is_users(spec)}

    def install(self, stream: int) -> None:
        """Make this worker import the user's modules from the sources that it was sent."""
        script = sys.modules["__main__"] = sys.modules["__mp_main__"] = ModuleType("__main__")
        # A pool that spawns finds the script by its file, or by the name that `python -m` gave.
        script.__file__, name = self.script
        script.__spec__ = name and ModuleSpec(name, None)
        self.stream, self.serving, sys.argv[:] = stream, False, self.argv
        sys.meta_path.insert(sys.meta_path.index(PathFinder), self)

    def finish(self) -> None:
        """Adopt the settings, which importing the user's modules may have changed, and reseed."""
        sys.path[:], sys.argv[:] = self.path, self.argv
        os.chdir(self.folder)
        os.environ.update(self.environment)
        multiprocessing.set_start_method(self.start_method, force=True)
        sys.setrecursionlimit(self.recursion_limit)
        np.seterr(**self.float_errors)
        warnings.resetwarnings()
        for module, name, first, last in self.filters:
            if category := getattr(sys.modules.get(module), name, None):
                warnings.filters.append((*first, category, *last))  # type: ignore[attr-defined]
        GLOBAL[0].set_state(self.random_states[0])
        GLOBAL[1].setstate(self.random_states[1])
        for name, value in self.jax.items() if "jax" in sys.modules else ():
            sys.modules["jax"].config.update(name, value)
        reseed(all_generators(), self.stream)
        self.serving = True

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        """Return how to import a module of the user's, or None for any other."""
        if (source := self.sources.get(name)) is None:
            if not _is_users(spec := PathFinder.find_spec(name, path)):
                return None
            source = _source(spec)
        if source.text is None:
            raise ImportError(
                f"{source.file} cannot be read, or starts the batch as it is imported: move that "
                "into a function, or under if __name__ == '__main__'."
            )
        loader = _Loader(name, source.file)
        loader.text, loader.surroundings = source.text, self
        return spec_from_file_location(
            name, source.file, loader=loader, submodule_search_locations=source.folders
        )


class _Loader(SourceFileLoader):
    """Imports a module of the user's from the text that a worker was sent."""

    text: bytes
    surroundings: Surroundings

    def get_code(self, name: str) -> CodeType:
        """Return the module's code, whatever its file holds by now."""
        return compile(self.text, self.path, "exec", dont_inherit=True)

    def exec_module(self, module: ModuleType) -> None:
        """Run the module. If a call imports it, reseed the generators that it makes or seeds."""
        if not self.surroundings.serving:
            return super().exec_module(module)
        old = {id(each): each for each in all_generators()}
        states = repr(_random_states())
        self.surroundings.serving = False  # its own imports may draw data from those generators
        try:
            super().exec_module(module)
        finally:
            self.surroundings.serving = True
        new = [each for each in all_generators() if id(each) not in old]
        if states != repr(_random_states()):
            new += np.random.get_bit_generator(), *GLOBAL  # type: ignore[attr-defined]
        reseed(new, self.surroundings.stream)


def _random_states() -> tuple[Any, Any]:
    """Return the states of the generators behind `numpy.random` and `random`."""
    return GLOBAL[0].get_state(legacy=False), GLOBAL[1].getstate()


def _source(spec: Any) -> Source:
    """Return the source of the module that has this spec."""
    text, folders = None, spec.submodule_search_locations
    with suppress(OSError):
        # A module that is still being imported would start workers of its own.
        text = None if getattr(spec, "_initializing", False) else Path(spec.origin).read_bytes()
    return Source(spec.origin, folders, text)


def _is_users(spec: Any) -> bool:
    """Tell from a module's spec, or None, whether it is Python code in no installed library."""
    file = str(getattr(spec, "origin", ""))
    if not file.endswith(".py") or "site-packages" in file or "dist-packages" in file:
        return False
    library = spec.name.partition(".")[0] in ("numpy", "scipy", "jax")
    return not (library or any(map(Path(file).is_relative_to, _LIBRARIES)))
