"""One call and how it went, in a form that can come back from another process. It needs no JAX."""

import copy
import dataclasses
import math
import sys
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

Function = Callable[..., Any]  # a user's, or one that stands for it
Args = tuple[Any, ...]


class OutOfTime(Exception):
    """No more calls may begin."""


@dataclasses.dataclass
class Outcome:
    """What a call returned or raised, and how long it took."""

    returned: Any
    seconds: float = 0
    error: Exception | None = None

    @classmethod
    def of(cls, returned: Any) -> "Outcome":
        """Return the outcome of a call that gave either one of these or a bare value."""
        return returned if isinstance(returned, cls) else cls(returned)

    def result(self) -> Any:
        """Return what the call returned, or raise what it raised."""
        if self.error is not None:
            raise self.error
        return self.returned

    def __reduce__(self) -> Any:
        """Pickle it with any error, and with NumPy's array for JAX's, which could be rounded."""
        is_jax = isinstance(self.returned, getattr(sys.modules.get("jax"), "Array", ()))
        returned = np.asarray(self.returned) if is_jax else self.returned
        return Outcome, (returned, self.seconds, self.error and _portable(self.error))


class Attempt(NamedTuple):
    """A function that gives an `Outcome`, and is not called after the `deadline`."""

    function: Function
    deadline: float = math.inf  # by `time.time`, which processes share

    def __call__(self, *arguments: Any) -> Outcome:
        """Call the function, and return how that went."""
        outcome, began = Outcome(None), time.perf_counter()
        try:
            if time.time() > self.deadline:
                raise OutOfTime
            outcome.returned = self.function(*arguments)
        except Exception as error:
            outcome.error = error
        outcome.seconds = time.perf_counter() - began
        return outcome


class Deferred:
    """A call that is made by unpickling this object, which then gives the call's result."""

    def __init__(self, function: Function, *arguments: Any) -> None:
        self.reduced = function, arguments

    def __reduce__(self) -> Any:
        """Pickle it as the call."""
        return self.reduced


def _portable(error: Exception) -> Any:
    """Return what unpickles as the error, with its traceback as a note, which pickling drops."""
    kind, text = type(error), str(error)
    if error.__traceback__:
        error.add_note(f"In a worker:\n{''.join(traceback.format_exception(error))}")
    # Pickling calls the class with the error's `args`, which need not be what `__init__` takes.
    base = next(each for each in kind.__mro__ if each.__module__ == "builtins")
    state = {name: _copy_or_text(value) for name, value in vars(error).items()}
    for form in error, Deferred(_rebuilt, kind, base, [*map(_copy_or_text, error.args)], state):
        with suppress(Exception):
            if str(copy.deepcopy(form)) == text:  # as by pickling, but its class may be a local one
                return form
    return _rebuilt(RuntimeError, RuntimeError, [f"{kind.__name__}: {text}"], state)


def _copy_or_text(value: Any) -> Any:
    """Return a copy of the value, or its repr if it cannot be copied."""
    with suppress(Exception):
        return copy.deepcopy(value)
    return repr(value)


def _rebuilt(kind: Any, base: Any, args: list[Any], state: dict[str, Any]) -> Exception:
    """Return an error of that kind and state, made as its built-in `base` class makes one."""
    error = base.__new__(kind, *args)
    base.__init__(error, *args)
    vars(error).update(state)
    return error
