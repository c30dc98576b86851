"""One call and how it went, in a form that can come back from another process. It needs no JAX."""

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


def portable_error(error: Exception | None) -> Exception | None:
    """With its traceback as text, since pickling drops that. Not all errors can be unpickled."""
    if error is None:
        return None
    where = "".join(traceback.format_exception(error)) if error.__traceback__ else None
    try:
        error = copy.deepcopy(error)  # rebuilt as by unpickling, but its class may be a local one
    except Exception:
        error = RuntimeError(f"{type(error).__name__}: {error}")
    if where is not None:
        error.add_note(f"In a worker:\n{where}")
    return error
