"""Messages between processes, which keep track of generators and of what both sides have."""

import io
import pickle
from collections.abc import Callable, Sequence
from contextlib import suppress
from types import SimpleNamespace
from typing import Any

import cloudpickle  # it sends closures and a notebook's functions by value

from jecga._host.workers import generators


class Pickler(cloudpickle.Pickler):
    """A pickler that lists the generators that it copies. With no file, it writes nothing."""

    def __init__(self, file: io.BytesIO | None = None) -> None:
        nowhere = SimpleNamespace(write=lambda _: None)
        super().__init__(file or nowhere, buffer_callback=lambda _: file is not None)
        self.generators: list[Any] = []

    def reducer_override(self, value: Any) -> Any:
        """Note a generator, or refer to the other side's own if it is a global one."""
        if issubclass(type(value), generators.KINDS):
            if value in generators.GLOBAL:  # a copy would not heed `np.random.seed`
                return _global_generator, (generators.GLOBAL.index(value),)
            self.generators.append(value)
        return super().reducer_override(value)


def generators_in(value: Any) -> list[Any]:
    """Return the generators that a pickle of the value would copy."""
    with suppress(Exception):
        (pickler := Pickler()).dump(value)
    return pickler.generators


class _Sharing(Pickler):
    """A pickler that sends the objects in `shared` as their places there."""

    def __init__(self, file: io.BytesIO, shared: Sequence[Any]) -> None:
        self.places = {id(each): place for place, each in enumerate(shared) if each is not None}
        super().__init__(file)

    def persistent_id(self, value: Any) -> int | None:
        """Return the value's place among the shared objects, if it is one."""
        return self.places.get(id(value))


class Unpickler(pickle.Unpickler):
    """An unpickler that gets from `find` each object which was sent only as a reference."""

    def __init__(self, file: io.BytesIO, find: Callable[[Any], Any]) -> None:
        super().__init__(file)
        self.find = find

    def persistent_load(self, reference: Any) -> Any:
        """Return this side's object for the reference."""
        return self.find(reference)


def dumps(value: Any, shared: Sequence[Any]) -> bytes:
    """Pickle a value and its generators. What is in `shared` is sent as its place there."""
    pickler = _Sharing(file := io.BytesIO(), shared)
    pickler.dump(value)
    pickler.dump(pickler.generators)
    return file.getvalue()


def loads(message: bytes, shared: Sequence[Any]) -> tuple[Any, list[Any]]:
    """Return the value that `dumps` was given, and the generators in it."""
    unpickler = Unpickler(io.BytesIO(message), shared.__getitem__)
    return unpickler.load(), unpickler.load()


def _global_generator(place: int) -> Any:
    """Return this process's own generator behind `numpy.random` or `random`."""
    return generators.GLOBAL[place]
