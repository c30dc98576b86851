"""The type checker that `make test-shapes` gives to jaxtyping's pytest hook.

It checks the shapes and dtypes of arrays, and leaves other types to mypy. beartype and typeguard
would not do: they refuse a NumPy array or a Python number where JAX takes one, and do not look at
the fields of named tuples, in which the states of runs are kept.
"""

import dataclasses
import functools
import inspect
import re
import types
import typing

import numpy as np
from jaxtyping import AbstractArray, AnnotationError, Shaped, jaxtyped


def checked(function):
    """Return a function that raises TypeError if its arrays do not fit their annotations.

    jaxtyping passes an empty function of the real one's signature, with the result as an argument.
    """
    signature = inspect.signature(function)
    if function.__name__ == "__init__":  # JAX also builds dataclasses from leaves of any shape
        return function

    def check(*args, **kwargs):
        for name, value in signature.bind(*args, **kwargs).arguments.items():
            if misfit := _misfit(value, signature.parameters[name].annotation):
                _refuse(f"{function.__module__}.{function.__qualname__} {name}", misfit)
        if misfit := _misfit(result := function(*args, **kwargs), signature.return_annotation):
            _refuse(f"{function.__module__}.{function.__qualname__} result", misfit)
        return result

    return check


def _refuse(where, misfit):
    raise TypeError(f"{where}: {misfit}")


def _misfit(value, hint, batch=""):
    """Return how a value departs from its annotation, or None."""
    origin, parts = typing.get_origin(hint), typing.get_args(hint)
    if origin in (typing.Union, types.UnionType):
        misfits = [_misfit(value, part, batch) for part in parts if _may_be(value, part)]
        return misfits[0] if misfits and all(misfits) else None
    if origin is tuple and isinstance(value, tuple):
        parts = parts[:1] * len(value) if ... in parts else parts
        misfits = (_misfit(*pair, batch) for pair in zip(value, parts, strict=False))
        return next(filter(None, misfits), None)
    if inspect.isclass(hint) and issubclass(hint, AbstractArray):
        return _array_misfit(value, hint, batch)
    generic = hint is typing.Any or isinstance(hint, typing.TypeVar)  # it may get a part of one
    return None if batch or generic else _record_misfit(value)


def _may_be(value, hint):
    """Tell whether a member of a union could be the one that is meant for this value."""
    if not isinstance(hint, type) or isinstance(hint, types.GenericAlias) or hint is typing.Any:
        return True
    if issubclass(hint, AbstractArray):
        return hasattr(value, "shape")
    return isinstance(value, hint)


def _array_misfit(value, hint, batch):
    kind = hint.dtype
    if isinstance(value, bool | int | float):  # JAX gives it the dtype that is needed
        value, kind = np.asarray(value), Shaped
    if not (hasattr(value, "shape") and hasattr(value, "dtype")):
        return None
    axes = hint.dim_str if hint.index_variadic is not None else f"{batch} {hint.dim_str}"
    try:
        fits = isinstance(value, _any_array(kind, axes))
    except AnnotationError:  # an axis such as "D+1" has come before any "D"
        fits = isinstance(value, _any_array(kind, re.sub(r"\S+[-+*/]\S+", "_", axes)))
    return None if fits else f"{value.dtype}{list(value.shape)} is not {hint.__name__}"


def _record_misfit(record):
    """The fields of a record have their own names for axes, and may all have more in front."""
    if not (hints := _fields(type(record))):
        return None
    with jaxtyped("context"):
        for name, hint in hints.items():
            if misfit := _misfit(getattr(record, name), hint, "*batch"):
                return f"{type(record).__module__}.{type(record).__name__}.{name}: {misfit}"


@functools.cache
def _any_array(kind, axes):
    return kind[typing.Any, axes]


@functools.cache
def _fields(kind):
    if not kind.__module__.startswith("jecga"):
        return {}
    if dataclasses.is_dataclass(kind):
        return {field.name: field.type for field in dataclasses.fields(kind)}
    return kind.__annotations__ if hasattr(kind, "_fields") else {}
