"""A function as it stands in this process, with the data of the user's modules that it reaches.

A worker imports those modules, which gives it locks, connections and files of its own. Then all
that can be pickled of their globals and class attributes is replaced by this process's values.
A script is not run again, so what the function uses of it is sent by value.
"""

import copy
import functools
import io
import marshal
import mmap
import operator
import pickle
import sys
from argparse import Namespace
from collections.abc import Iterator, Mapping
from contextlib import suppress
from importlib import import_module
from types import CellType, CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np
from cloudpickle import (
    register_pickle_by_value,
)
from numpy.lib.array_utils import byte_bounds

from jecga._host.calls.attempts import Deferred
from jecga._host.workers.pickling import Pickler, Unpickler
from jecga._host.workers.surroundings import SCRIPT, Surroundings

_METHODS = FunctionType, staticmethod, classmethod, property
_OF_FUNCTIONS = *functools.WRAPPER_ASSIGNMENTS, "__defaults__", "__kwdefaults__", "__dict__"
_CACHED = type(functools.cache(int))
_MOST_VIEWED = 2**26  # bytes; a view of a larger array is sent as a copy of its own part


class Snapshot:
    """A value as a `message` for `restored`. Both sides then have the objects in `shared`."""

    def __init__(self, value: Any) -> None:
        self.surroundings = Surroundings()
        self.sources = self.surroundings.sources
        self.reached: list[str] = []  # the modules whose globals are sent
        self.enclosing: list[str] = []  # the modules of closures, which need not be imported
        self.imports_by_name = False  # the user's code calls `import_module`
        self.kept: dict[int, tuple[Any, list[Any]]] = {}  # objects, and where a worker has its own
        self.imports: list[Any] = []
        self.patches: list[Deferred] = []
        if sys.modules["__main__"].__name__ == "__mp_main__":  # a pool has spawned this process
            register_pickle_by_value(sys.modules["__main__"])
        self._explore(value)

    def reach(self, name: str) -> None:
        """Have the globals of a module and of its packages sent, if it is one of the user's."""
        if name in self.sources and name not in self.reached:
            self.reach(name.rpartition(".")[0])
            self.reached.append(name)

    def is_users(self, name: Any) -> bool:
        """Tell whether a module of this name is the user's script, or another of the user's."""
        return name in self.sources or name in SCRIPT

    def _explore(self, value: Any) -> None:
        """Pickle the value again and again, until that reaches no further module."""
        done = 0
        while True:
            pickle.dump(self.surroundings, file := io.BytesIO())
            try:
                pickler = _Pickler(self, file)
                pickler.dump((self.imports, self.patches, value))
                pickler.dump((shared := list(pickler.shared), list(pickler.definitions)))
                if done == len(self.reached):
                    self.message, self.shared = file.getvalue(), shared
                    return
            except Exception:
                for name in self.enclosing:  # a closure may use its module's lock
                    self.reach(name)
                if done == len(self.reached):
                    raise
            while done < len(self.reached):
                self._note(sys.modules[self.reached[done]], defined=True)
                done += 1

    def _note(self, holder: Any, defined: bool = False) -> None:
        """Note what to set in a worker's own object, or in a module or class `defined` there."""
        self.imports += [holder] * defined
        entries, values, kept = dict(_entries(holder)), {}, {}
        for name, value in entries.items():
            if _is_machinery(holder, name, value):
                continue
            if id(value) in self.kept:
                kept[name] = value
                if type(holder) is ModuleType:
                    self.kept[id(value)][1].append((holder, name))
            elif self._can_send(value):
                values[name] = value
                if _is_defined_in(holder, value):
                    self._note(value, defined=True)
            else:
                kept[name], self.kept[id(value)] = value, (value, [(holder, name)])
                if self._has_parts(value):
                    self._note(value)
        self.patches.append(Deferred(_patch, holder, values, kept, list(entries)))

    def _has_parts(self, value: Any) -> bool:
        """Tell whether a worker's own copy may be changed entry by entry, unlike a library's."""
        if isinstance(value, dict):
            return all(isinstance(key, str | int) for key in value)
        users = self.is_users(type(value).__module__) and not _is_resource(value)
        return users or isinstance(value, list | tuple | SimpleNamespace | Namespace)

    def _can_send(self, value: Any) -> bool:
        """Tell whether a copy of the value would work in another process."""
        with suppress(Exception):
            _Cautious(self).dump(value)
            return type(value) is not object  # a sentinel must stay itself
        return False


def restored(message: bytes, stream: int) -> tuple[Any, list[Any]]:
    """Make this worker like the parent, and return a snapshot's value and its shared objects."""
    surroundings = pickle.load(file := io.BytesIO(message))
    surroundings.install(stream)
    unpickler = Unpickler(file, _own_object)
    (*_, value), (shared, _) = unpickler.load(), unpickler.load()
    surroundings.finish()
    return value, shared


class _Pickler(Pickler):
    """A pickler that reports the modules that it meets, and binds functions to a worker's own."""

    def __init__(self, snapshot: Snapshot, file: io.BytesIO | None = None) -> None:
        super().__init__(file)
        self.snapshot = snapshot
        self.shared: list[Any] = []
        self.definitions: list[Deferred] = []

    def persistent_id(self, value: Any) -> Any:
        """Return where a worker has its own copy of the value, if it keeps that one.

        Unlike `reducer_override`, this is asked about strings too, which may name modules.
        """
        if type(value) is str and self.snapshot.imports_by_name:
            self.snapshot.reach(value)
        if (kept := self.snapshot.kept.get(id(value))) is None:
            return None
        self.shared.append(value)
        return type(value).__name__, kept[1]

    def reducer_override(self, value: Any) -> Any:
        """Pickle modules, code, cells and views so that they keep their ties in a worker."""
        snapshot, kind = self.snapshot, type(value)
        if kind is ModuleType and value.__name__ in snapshot.sources:
            snapshot.reach(value.__name__)
            return import_module, (value.__name__,)
        if kind is CodeType:  # cloudpickle would drop the file's name, which tracebacks show
            return marshal.loads, (marshal.dumps(value),)
        if kind is CellType:
            with suppress(ValueError):  # it is empty
                return kind, (), {"cell_contents": value.cell_contents}, None, None, _assign
        if kind is np.memmap and isinstance(value.base, mmap.mmap) and value.mode != "c":
            mode, order = "r" if value.mode == "r" else "r+", "F" if np.isfortran(value) else "C"
            return kind, (value.filename, value.dtype, mode, value.offset, value.shape, order)
        if kind is np.ndarray and _is_small_view(value):
            first = value[(slice(1),) * value.ndim + (...,)]
            offset = byte_bounds(first)[0] - byte_bounds(value.base)[0]
            return kind, (value.shape, value.dtype, value.base, offset, value.strides)
        if kind in (FunctionType, _CACHED) or issubclass(kind, type):
            return self._definition(value)
        return super().reducer_override(value)

    def _definition(self, value: Any) -> Any:
        """Return how to pickle a function or a class, and reach the module that it is from."""
        snapshot, home = self.snapshot, value.__module__
        name = getattr(value, "__qualname__", "<>")
        if snapshot.is_users(home):
            self.shared.append(value)
            if home in SCRIPT and vars(sys.modules[home]).get(name) is value:
                # The function's own pool looks it up by its name.
                self.definitions.append(
                    Deferred(setattr, Deferred(import_module, home), name, value)
                )
            if "<" not in name:
                snapshot.reach(home)
            if type(value) is _CACHED:
                cache = Deferred(functools.lru_cache, *value.cache_parameters().values())
                return operator.call, (cache, value.__wrapped__)
        if type(value) is FunctionType and snapshot.is_users(
            home := value.__globals__.get("__name__")
        ):
            return self._function(value, home)
        return super().reducer_override(value)

    def _function(self, function: FunctionType, home: Any) -> Any:
        """Return how to pickle a user's function: by its code, with the globals of a worker."""
        snapshot, words = self.snapshot, {*_words(function.__code__)}
        snapshot.imports_by_name |= "import_module" in words
        for name in snapshot.sources:  # it may import them
            if name.rpartition(".")[2] in words:
                snapshot.reach(name)
        if function.__globals__ is vars(sys.modules[home]):
            names = Deferred(vars, Deferred(import_module, home))
            if home in snapshot.reached:
                state = {name: getattr(function, name) for name in _OF_FUNCTIONS}
                arguments = function.__code__, names, None, None, function.__closure__
                return FunctionType, arguments, state, None, None, _assign
            if home in SCRIPT:
                self.globals_ref.setdefault(id(function.__globals__), names)
            snapshot.enclosing.append(home)
        return super().reducer_override(function)


class _Cautious(_Pickler):
    """A pickler that also refuses what would not work or load in another process."""

    def reducer_override(self, value: Any) -> Any:
        """Raise for a resource, and for an object that cannot be put together again."""
        kind = type(value)
        if _is_resource(value):
            raise pickle.PicklingError
        # An exception's `__init__` may not take its args, nor a `__getattr__` an empty object.
        proxy = self.snapshot.is_users(kind.__module__) and hasattr(kind, "__getattr__")
        if proxy or issubclass(kind, BaseException):
            copy.copy(value)
        return super().reducer_override(value)


def _is_resource(value: Any) -> bool:
    """Tell whether it has something to release, and does not say how it is to be pickled."""
    kind = type(value)
    silent = kind.__getstate__ is object.__getstate__ and kind.__reduce__ is object.__reduce__
    return kind is io.TextIOWrapper or (hasattr(kind, "__del__") and silent)


def _is_small_view(array: np.ndarray) -> bool:
    """Tell whether an array is a view of one that is small enough to be sent whole."""
    base = array.base
    if type(base) is not np.ndarray or not array.size or base.dtype.kind not in "biufc":
        return False
    return base.flags.forc and base.nbytes <= _MOST_VIEWED


def _is_defined_in(holder: Any, value: Any) -> bool:
    """Tell whether it is a class whose `class` statement is in that module or class."""
    if not (isinstance(value, type) and isinstance(holder, ModuleType | type)):
        return False
    outer = value.__qualname__.rpartition(".")[0]
    return (
        outer == holder.__qualname__
        if isinstance(holder, type)
        else (not outer and value.__module__ == holder.__name__)
    )


def _is_machinery(holder: Any, name: Any, value: Any) -> bool:
    """Tell whether an entry was made by importing, or by a metaclass, and is no data or code."""
    if isinstance(holder, dict | list | tuple) or type(value) in _METHODS:
        return False
    if isinstance(holder, type):
        return name[0] == name[-1] == "_" or hasattr(type(value), "__get__")
    inner = type(value) is ModuleType and value.__name__ == f"{vars(holder).get('__name__')}.{name}"
    return inner or name[:2] == name[-2:] == "__"


def _words(code: CodeType) -> Iterator[str]:
    """Yield the names and strings in a function's code, of which dotted ones are split."""
    for each in *code.co_names, *code.co_consts:
        if isinstance(each, CodeType):
            yield from _words(each)
        elif isinstance(each, str):
            yield from each.split(".")


def _entries(holder: Any) -> Mapping[Any, Any]:
    """Return the items of a container, or the attributes of anything else."""
    if isinstance(holder, list | tuple):  # its items can be changed, but not replaced
        return dict(enumerate(holder))
    with suppress(TypeError):
        return holder if isinstance(holder, dict) else vars(holder)
    return {}


# The rest runs in a worker, while it unpickles.


def _own_object(kept: tuple[str, list[Any]]) -> Any:
    """Return this worker's object of that type from one of those places, or else None."""
    kind, places = kept
    found = (_entries(holder).get(name) for holder, name in places)
    return next((each for each in found if type(each).__name__ == kind), None)


def _patch(holder: Any, values: dict[Any, Any], kept: dict[Any, Any], names: list[Any]) -> None:
    """Set the entries of a module, class or object, and remove those that are not in `names`."""
    values |= {name: value for name, value in kept.items() if value is not None}
    own: Any = _entries(holder)
    extra = [n for n in own.keys() - set(names) if not _is_machinery(holder, n, own[n])]
    if not isinstance(holder, type):
        own.update(values)
        for name in extra:
            del own[name]
        return
    for name in extra:
        delattr(holder, name)
    _assign(holder, {n: value for n, value in values.items() if own.get(n, own) is not value})


def _assign(holder: Any, values: dict[str, Any]) -> None:
    """Set these attributes of the holder."""
    for name, value in values.items():
        setattr(holder, name, value)
