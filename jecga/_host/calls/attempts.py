"""One call and how it went, in a form that can come back from another process. It needs no JAX."""

import contextlib
import copy
import dataclasses
import math
import sys
import time
import traceback
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


@dataclasses.dataclass(frozen=True)
class Outcome:
    returned: Any
    seconds: float
    error: Exception | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Outcome, (portable_value(self.returned), self.seconds, portable_error(self.error))

    def result(self) -> Any:
        if self.error is not None:
            raise self.error
        return self.returned


class Attempt(NamedTuple):
    """It gives None, and makes no call, if it has waited in a queue until after the `deadline`."""

    function: Callable[..., Any]
    deadline: float = math.inf  # by `time.time`, which processes share

    def __call__(self, *arguments: Any) -> Outcome | None:
        if time.time() > self.deadline:
            return None
        began = time.perf_counter()
        try:
            return Outcome(self.function(*arguments), time.perf_counter() - began)
        except Exception as error:
            return Outcome(None, time.perf_counter() - began, error)


def portable_value(value: Any) -> Any:
    """The thread that unpickles one of JAX's arrays may round it to 32 bits."""
    jax = sys.modules.get("jax")
    return np.asarray(value) if jax and isinstance(value, jax.Array) else value


class Call:
    """Unpickling it makes the call, and gives the result."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self.reduced = function, arguments

    def __reduce__(self) -> tuple[Any, ...]:
        return self.reduced


def portable_error(error: Exception | None) -> Call | None:
    """Return what unpickles as the error, with its traceback as a note, which pickling drops."""
    if error is None:
        return None
    where = "".join(traceback.format_exception(error)) if error.__traceback__ else None
    # Pickling calls the class with the error's `args`, which need not be what `__init__` takes.
    base = next(each for each in type(error).__mro__ if each.__module__ == "builtins")
    state = {name: _or_text(value) for name, value in vars(error).items()}
    for form in error, Call(_rebuilt, type(error), base, tuple(map(_or_text, error.args)), state):
        with contextlib.suppress(Exception):
            if str(copy.deepcopy(form)) == str(error):
                return Call(_noted, form, where)
    return Call(_noted, RuntimeError(f"{type(error).__name__}: {error}"), where)


def _noted(error: Exception, where: str | None) -> Exception:
    if where is not None:
        error.add_note(f"In a worker:\n{where}")
    return error


def _or_text(value: Any) -> Any:
    try:
        return copy.deepcopy(value)  # as by pickling, but its class may be a local one
    except Exception:
        return repr(value)


def _rebuilt(kind: Any, base: Any, args: tuple[Any, ...], state: dict[str, Any]) -> Exception:
    error = base.__new__(kind, *args)
    base.__init__(error, *args)
    vars(error).update(state)
    return error
