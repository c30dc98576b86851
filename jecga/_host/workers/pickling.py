"""Messages between processes, which keep track of generators and of what both sides have."""

import contextlib
import io
import pickle
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import cloudpickle  # it sends closures and a notebook's functions by value

from jecga._host.workers import generators


class Pickler(cloudpickle.Pickler):
    """It lists the generators that it copies. Without a file, it only tries the pickling."""

    def __init__(self, file: io.BytesIO | None = None) -> None:
        nowhere = SimpleNamespace(write=lambda _: None)
        super().__init__(file or nowhere, buffer_callback=lambda _: file is not None)
        self.generators: list[Any] = []

    def reducer_override(self, value: Any) -> Any:
        if issubclass(type(value), generators.KINDS):
            if value in generators.GLOBAL:  # a copy would not heed `np.random.seed`
                return _global_generator, (generators.GLOBAL.index(value),)
            self.generators.append(value)
        return super().reducer_override(value)


def generators_in(value: Any) -> list[Any]:
    """Return the generators that a pickle of the value would copy."""
    with contextlib.suppress(Exception):
        (pickler := Pickler()).dump(value)
    return pickler.generators


class _Sharing(Pickler):
    places: dict[int, int]

    def persistent_id(self, value: Any) -> int | None:
        return self.places.get(id(value))


class _Unpickler(pickle.Unpickler):
    shared: Sequence[Any]

    def persistent_load(self, place: int) -> Any:
        return self.shared[place]


def dumps(value: Any, shared: Sequence[Any]) -> bytes:
    """Pickle a value and its generators. What is in `shared` is sent as its place there."""
    pickler = _Sharing(file := io.BytesIO())
    pickler.places = {id(each): place for place, each in enumerate(shared) if each is not None}
    pickler.dump(value)
    pickler.dump(pickler.generators)
    return file.getvalue()


def loads(message: bytes, shared: Sequence[Any]) -> tuple[Any, list[Any]]:
    """Return the value that `dumps` was given, and the generators in it."""
    unpickler = _Unpickler(io.BytesIO(message))
    unpickler.shared = shared
    return unpickler.load(), unpickler.load()


def _global_generator(place: int) -> Any:
    return generators.GLOBAL[place]
