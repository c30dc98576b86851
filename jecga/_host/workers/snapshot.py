"""A function as it stands in this process, with the data of the user's modules that it reaches.

A worker imports those modules, which gives it locks, connections and files of its own. Then all
that can be pickled of their globals and class attributes is replaced by this process's values.
A script is not run again, so what the function uses of it is sent by value.
"""

import contextlib
import functools
import importlib
import io
import marshal
import mmap
import pickle
import sys
from argparse import Namespace
from collections.abc import Callable, Iterator, Mapping
from types import CellType, CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np
from cloudpickle import (
    list_registry_pickle_by_value,
    register_pickle_by_value,
    unregister_pickle_by_value,
)
from numpy.lib.array_utils import byte_bounds

from jecga._host.calls.attempts import Call
from jecga._host.workers.pickling import Pickler
from jecga._host.workers.surroundings import Surroundings

_METHODS = FunctionType, staticmethod, classmethod, property
_OF_FUNCTIONS = *functools.WRAPPER_ASSIGNMENTS, "__defaults__", "__kwdefaults__", "__dict__"
_CACHED = type(functools.cache(int))
_MOST_VIEWED = 2**26  # bytes; a view of a larger array is sent as a copy of its own part
_loading: list[str | int | None] = [None]  # in a worker: a module's name, or the id of a global


class Snapshot:
    """Its `message` is for `restored`. Both sides then have the objects in `shared`.

    `failures` holds what workers could not load. Such a module is sent by value, as a script is,
    and such a global stays as importing makes it.
    """

    def __init__(
        self, value: Any, surroundings: Surroundings, failures: frozenset[str | int] = frozenset()
    ) -> None:
        self.value, self.surroundings, self.failures = value, surroundings, failures
        self.sources = surroundings.sources
        self.reached: list[str] = []  # the modules whose globals are sent
        self.enclosing: list[str] = []  # the modules of closures, which need not be imported
        self.words: set[str] = set()  # of the user's code that is reached
        self.kept: dict[int, tuple[Any, list[Any]]] = {}  # objects, and where a worker has its own
        self.imports: list[Any] = []
        self.patches: list[Call] = []
        with contextlib.ExitStack() as stack:
            for name in (self.sources.keys() & sys.modules.keys()) - {"__main__"}:
                if not self.is_imported(name):
                    self.sources[name] = self.sources[name]._replace(text=None)
                    if name not in list_registry_pickle_by_value():
                        register_pickle_by_value(module := sys.modules[name])
                        stack.callback(unregister_pickle_by_value, module)
            self._explore()

    def reach(self, name: str) -> None:
        if name in self.sources and name not in self.reached:
            self.reach(name.rpartition(".")[0])
            self.reached.append(name)

    def is_imported(self, name: str) -> bool:
        """Tell whether this is a module of the user's that a worker can import for itself."""
        source, package = self.sources.get(name), name.rpartition(".")[0]
        runs = source is not None and source.text is not None and name not in self.failures
        return runs and (package not in self.sources or self.is_imported(package))

    def _explore(self) -> None:
        """Pickle the value again and again, until that reaches no further module."""
        done = 0
        while True:
            pickle.dump(self.surroundings, file := io.BytesIO())
            try:
                pickler = _Pickler(self, file)
                pickler.dump((self.imports, self.patches, Call(_begin, None), self.value))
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
                module = sys.modules[name := self.reached[done]]
                self.imports += Call(_begin, name), module
                self._note(module, self.is_imported(name))
                done += 1

    def _note(self, holder: Any, imported: bool = True) -> None:
        """Note what to set in a worker's own copy of a module, class or object."""
        entries, values, kept = dict(_entries(holder)), [], {}
        needed = set() if imported else set(self.words)  # whether or not they can be sent
        for name, value in entries.items():
            if _is_machinery(holder, name, value):
                continue
            if id(value) in self.kept:
                kept[name] = value
                if type(holder) is ModuleType:
                    self.kept[id(value)][1].append((holder, name))
            elif name in needed or self._can_send(value):
                values.append((Call(_begin, id(value)), name, value))
                if imported and _is_defined_in(holder, value):
                    self.imports.append(value)
                    self._note(value)
            elif imported:
                kept[name], self.kept[id(value)] = value, (value, [(holder, name)])
                if self._has_parts(value) and id(value) not in self.failures:
                    self._note(value)
        self.patches.append(Call(_patch, holder, values, kept, list(entries)))

    def _has_parts(self, value: Any) -> bool:
        """Tell whether a worker's own copy may be changed entry by entry, unlike a library's."""
        if isinstance(value, dict):
            return all(isinstance(key, str | int) for key in value)
        users = type(value).__module__ in self.sources and not _is_resource(value)
        return users or isinstance(value, list | tuple | SimpleNamespace | Namespace)

    def _can_send(self, value: Any) -> bool:
        with contextlib.suppress(Exception):
            _Cautious(self).dump(value)
            return type(value) is not object and id(value) not in self.failures  # or a sentinel
        return False


def restored(message: bytes, stream: int) -> tuple[Any, list[Any]]:
    """Make this worker like the parent, and return a snapshot's value and its shared objects."""
    surroundings = pickle.load(file := io.BytesIO(message))
    surroundings.install(stream)
    unpickler = _Unpickler(file)
    try:
        (*_, value), (shared, _) = unpickler.load(), unpickler.load()
    except Exception as error:
        vars(error)["while_loading"] = _loading[0]
        raise
    surroundings.finish()
    return value, shared


class _Pickler(Pickler):
    """It tells the snapshot which modules it meets, and binds functions to a worker's modules."""

    def __init__(self, snapshot: Snapshot, file: io.BytesIO | None = None) -> None:
        super().__init__(file)
        self.snapshot = snapshot
        self.shared: list[Any] = []
        self.definitions: list[Call] = []

    def persistent_id(self, value: Any) -> Any:
        """Unlike `reducer_override`, this is asked about strings, dicts and lists too."""
        if type(value) is str and "import_module" in self.snapshot.words and value != "__main__":
            self.snapshot.reach(value)
        if (kept := self.snapshot.kept.get(id(value))) is None:
            return None
        self.shared.append(value)
        return type(value).__name__, kept[1]

    def reducer_override(self, value: Any) -> Any:
        snapshot, kind = self.snapshot, type(value)
        if kind is ModuleType and value.__name__ in snapshot.sources:
            snapshot.reach(value.__name__)
            return importlib.import_module, (value.__name__,)
        if kind is CodeType:  # cloudpickle would drop the file's name, which tracebacks show
            return marshal.loads, (marshal.dumps(value),)
        if kind is CellType:
            with contextlib.suppress(ValueError):  # it is empty
                return _cell, (), {"cell_contents": value.cell_contents}, None, None, _assign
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
        snapshot, home = self.snapshot, value.__module__
        name = getattr(value, "__qualname__", "<>")
        if home in snapshot.sources:
            self.shared.append(value)
            if not snapshot.is_imported(home):
                if vars(sys.modules[home]).get(name) is value:  # its own pool looks it up by name
                    self.definitions.append(Call(_define, home, name, value))
            elif "<" not in name:
                snapshot.reach(home)
            if type(value) is _CACHED:
                return _cached, (value.__wrapped__, value.cache_parameters())
        if type(value) is FunctionType:
            home = value.__globals__.get("__name__")
            if home in snapshot.sources:
                return self._function(value, home)
        return super().reducer_override(value)

    def _function(self, function: FunctionType, home: str) -> Any:
        snapshot, code = self.snapshot, function.__code__
        snapshot.words |= (words := set(_words(code)))
        for name in snapshot.sources:  # it may import them
            if name.rpartition(".")[2] in words and name != "__main__":
                snapshot.reach(name)
        if function.__globals__ is vars(sys.modules[home]):
            names = Call(_globals, home)
            if not snapshot.is_imported(home):
                self.globals_ref.setdefault(id(function.__globals__), names)
            elif home in snapshot.reached:
                state = {name: getattr(function, name) for name in _OF_FUNCTIONS}
                return _function, (code, names, function.__closure__), state, None, None, _assign
            else:
                snapshot.enclosing.append(home)
        return super().reducer_override(function)


class _Cautious(_Pickler):
    """It also refuses what would be pickled, but would not work or load in another process."""

    def reducer_override(self, value: Any) -> Any:
        if not isinstance(value, type):
            if _is_resource(value):
                raise pickle.PicklingError
            kind: Any = type(value)
            if kind.__module__ in self.snapshot.sources and hasattr(kind, "__getattr__"):
                # As unpickling does. A `__getattr__` may fail on an object that is still empty.
                hasattr(kind.__new__(kind), "__setstate__")
        return super().reducer_override(value)


def _is_resource(value: Any) -> bool:
    """Tell whether it has something to release, and does not say how it is to be pickled."""
    kind = type(value)
    silent = kind.__getstate__ is object.__getstate__ and kind.__reduce__ is object.__reduce__
    return kind is io.TextIOWrapper or (hasattr(kind, "__del__") and silent)


def _is_small_view(array: np.ndarray) -> bool:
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
    if isinstance(holder, list | tuple):  # its items can be changed, but not replaced
        return dict(enumerate(holder))
    with contextlib.suppress(TypeError):
        return holder if isinstance(holder, dict) else vars(holder)
    return {}


# The rest runs in a worker, while it unpickles.


def _begin(part: str | int | None) -> None:
    _loading[0] = part


class _Unpickler(pickle.Unpickler):
    def persistent_load(self, kept: tuple[str, list[Any]]) -> Any:
        """Return this worker's object of that type from one of those places, or else None."""
        kind, places = kept
        found = (_entries(holder).get(name) for holder, name in places)
        return next((each for each in found if type(each).__name__ == kind), None)


def _patch(holder: Any, sent: list[Any], kept: dict[Any, Any], names: list[Any]) -> None:
    """Set the entries of a module, class or object, and remove those that are not in `names`."""
    values = {name: value for _, name, value in sent}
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
    for name, value in values.items():
        setattr(holder, name, value)


def _globals(module: str) -> dict[str, Any]:
    return vars(importlib.import_module(module))


def _define(module: str, name: str, value: Any) -> None:
    _globals(module)[name] = value


def _function(code: CodeType, names: dict[str, Any], cells: Any) -> FunctionType:
    return FunctionType(code, names, closure=cells)


def _cell() -> CellType:
    return CellType()


def _cached(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    return functools.lru_cache(**options)(function)
