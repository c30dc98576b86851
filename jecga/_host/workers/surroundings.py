"""What a function depends on besides its data: the process's settings, and where its code is."""

import contextlib
import importlib.util
import multiprocessing
import os
import sys
import warnings
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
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
_SCRIPT = "__main__", "__mp_main__"  # the second in a process that a pool has spawned
_LIBRARIES = Path(contextlib.__file__).parent, Path(__file__).parents[2]


class Source(NamedTuple):
    """A module of the user's, as it is on disk when the workers start."""

    name: str | None  # to import it by, which `python -m` gives a script too
    file: str | None
    folders: list[str] | None  # of a package
    text: bytes | None  # None if a worker must not run it, and gets its contents by value


class Surroundings:
    """The settings of this thread, and the sources of the user's modules, for a worker to adopt."""

    def __init__(self) -> None:
        self.path, self.argv, self.folder = list(sys.path), list(sys.argv), os.getcwd()
        self.start_method = multiprocessing.get_start_method(allow_none=True)
        self.recursion_limit, self.float_errors = sys.getrecursionlimit(), np.geterr()
        # By name, or a worker would import the library of each category.
        filters: Any = warnings.filters
        self.filters = [(f[2].__module__, f[2].__name__, f[:2], f[3:]) for f in filters]
        self.random_states = GLOBAL[0].get_state(legacy=False), GLOBAL[1].getstate()
        jax = sys.modules.get("jax")
        self.jax = {name: jax.config.values.get(name) for name in _JAX_SETTINGS} if jax else {}
        self.jax = {name: getattr(v, "value", v) for name, v in self.jax.items() if v is not None}
        # By JAX's default, the first worker to use a GPU would take three quarters of its memory.
        self.environment = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false", **os.environ}
        self.environment |= {name.upper(): str(value) for name, value in self.jax.items()}
        self.sources: dict[str, Source] = {}
        for name, module in sys.modules.copy().items():
            if type(module) is ModuleType and (name in _SCRIPT or _is_users(vars(module), name)):
                self.sources[name] = _source(vars(module), name)

    def install(self, stream: int) -> None:
        """Make this worker import the user's modules from the sources that it was sent."""
        script = sys.modules["__main__"] = sys.modules["__mp_main__"] = ModuleType("__main__")
        name, file, *_ = self.sources["__main__"]
        # A pool that spawns finds the script by these.
        vars(script).update({"__spec__": name and ModuleSpec(name, None)})
        vars(script).update({"__file__": file} if file else {})
        self.stream, self.serving = stream, False
        sys.meta_path.insert(sys.meta_path.index(PathFinder), self)
        sys.argv[:] = self.argv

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
        if (source := self.sources.get(name)) is None:
            spec = PathFinder.find_spec(name, path)
            if spec is None or not _is_users({"__file__": spec.origin, "__spec__": spec}, name):
                return None
            file = str(spec.origin)
            source = Source(name, file, spec.submodule_search_locations, Path(file).read_bytes())
        loader = _Loader(name, source, self)
        return importlib.util.spec_from_file_location(
            name, loader.path, loader=loader, submodule_search_locations=source.folders
        )


class _Loader(SourceFileLoader):
    def __init__(self, name: str, source: Source, surroundings: Surroundings) -> None:
        super().__init__(name, source.file or name)
        self.text, self.surroundings = source.text or b"", surroundings

    def get_code(self, name: str) -> CodeType:
        return compile(self.text, self.path, "exec", dont_inherit=True)

    def exec_module(self, module: ModuleType) -> None:
        """Run the module. If a call imports it, reseed the generators that it makes or seeds."""
        if not self.surroundings.serving:
            return super().exec_module(module)
        old = {id(each): each for each in all_generators()}
        states = repr(GLOBAL[0].get_state(legacy=False)), GLOBAL[1].getstate()
        self.surroundings.serving = False  # its own imports may draw data from those generators
        try:
            super().exec_module(module)
        finally:
            self.surroundings.serving = True
        new = [each for each in all_generators() if id(each) not in old]
        if states != (repr(GLOBAL[0].get_state(legacy=False)), GLOBAL[1].getstate()):
            new += np.random.get_bit_generator(), *GLOBAL  # type: ignore[attr-defined]
        reseed(new, self.surroundings.stream)


def _source(names: dict[str, Any], name: str) -> Source:
    spec, file, text = names.get("__spec__"), names.get("__file__"), None
    # A script, or a module that is still being imported, would start workers of its own.
    if file and name not in _SCRIPT and not getattr(spec, "_initializing", False):
        with contextlib.suppress(OSError):
            text = Path(file).read_bytes()
    folders = list(names["__path__"]) if "__path__" in names else None
    return Source(spec and spec.name, file, folders, text)


def _is_users(names: dict[str, Any], name: str) -> bool:
    """Tell from a module's names whether it is Python code that is in no installed library."""
    if not isinstance(file := names.get("__file__"), str):
        return names.get("__spec__") is None and "." not in name and not name.startswith("_")
    if not file.endswith(".py") or "site-packages" in file or "dist-packages" in file:
        return False
    library = name.partition(".")[0] in ("numpy", "scipy", "jax")
    return not (library or any(map(Path(file).is_relative_to, _LIBRARIES)))
