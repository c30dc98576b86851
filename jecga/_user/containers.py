"""Taking apart, and putting together again, the containers in which variables may nest.

`jax.tree` will not do: it sorts a dict's keys, and does not look inside a plain dataclass.
"""

import contextlib
import dataclasses
from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any


def is_record(node: Any) -> bool:
    """Tell whether a value is a named tuple, a dataclass's instance or a namespace."""
    if isinstance(node, tuple):
        return hasattr(node, "_fields")
    return dataclasses.is_dataclass(type(node)) or isinstance(node, SimpleNamespace)


def parts_of(node: Any) -> dict[Any, Any] | None:
    """Return a container's parts by key, position or field, and None for anything else."""
    if isinstance(node, Mapping):
        return dict(node)
    if isinstance(node, list | tuple):
        return dict(enumerate(node))
    if isinstance(node, SimpleNamespace):
        return dict(vars(node))
    if is_record(node):
        return {
            each.name: getattr(node, each.name) for each in dataclasses.fields(node) if each.init
        }
    return None


def rebuilt(like: Any, parts: dict[Any, Any]) -> Any:
    """Return a container of the same type as `like` that holds `parts`."""
    if isinstance(like, dict):
        with contextlib.suppress(TypeError):  # a defaultdict, for one, is made in another way
            return type(like)(parts)
    if isinstance(like, Mapping):
        return parts
    if isinstance(like, list | tuple):
        return getattr(like, "_make", list if isinstance(like, list) else tuple)(parts.values())
    return type(like)(**parts)
