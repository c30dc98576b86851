"""Whether code is being traced for a GPU. It computes the same either way, in another shape.

On a CPU a branch or a loop is nearly free, and skips work. On a GPU it sends its predicate to the
host and waits, which costs more than the small work that it would skip.
"""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, TypeVar

from jax import lax

T = TypeVar("T")

_for_gpu = ContextVar("traced_for_a_gpu", default=False)


@contextlib.contextmanager
def holding(variable: ContextVar[bool], value: bool) -> Iterator[None]:
    """Give a context variable this value within a `with` block, or a decorated function."""
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def for_gpu() -> bool:
    """Tell whether the code that is being traced is meant for a GPU."""
    return _for_gpu.get()


def tracing_for(gpu: bool) -> Any:
    """Return a context, which is also a decorator, in which `for_gpu` gives this answer."""
    return holding(_for_gpu, gpu)


def for_either(compute: Callable[[], T]) -> T:
    """Trace `compute()` for a CPU and for a GPU, and let compiling keep the one that it needs."""
    return lax.platform_dependent(cpu=compute, default=tracing_for(gpu=True)(compute))
