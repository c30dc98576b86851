"""Taking apart, and putting together again, the containers in which variables may nest."""

import collections
import contextlib
import dataclasses
import types
from collections.abc import Mapping
from typing import Any


def is_record(node: Any) -> bool:
    """Tell whether it is a named tuple, a dataclass's instance or a namespace."""
    if isinstance(node, tuple):
        return hasattr(node, "_fields")
    is_instance = dataclasses.is_dataclass(node) and not isinstance(node, type)
    return is_instance or isinstance(node, types.SimpleNamespace)


def parts_of(node: Any) -> dict[Any, Any] | None:
    """Return a container's parts by key, position or field, and None for anything else."""
    if isinstance(node, Mapping):
        return dict(node)
    if isinstance(node, list | tuple):
        return dict(enumerate(node))
    if isinstance(node, types.SimpleNamespace):
        return dict(vars(node))
    if is_record(node):
        return {
            each.name: getattr(node, each.name) for each in dataclasses.fields(node) if each.init
        }
    return None


def rebuilt(like: Any, parts: dict[Any, Any]) -> Any:
    """Return a container of the same type as `like` that holds `parts`."""
    if isinstance(like, Mapping):
        with contextlib.suppress(TypeError):  # a defaultdict, for one, is made in another way
            return type(like)(parts) if isinstance(like, dict) else parts
        return parts
    if isinstance(like, list | tuple):
        plain = list if isinstance(like, list) else tuple
        return getattr(like, "_make", plain)(parts.values())
    if isinstance(like, types.SimpleNamespace):
        return type(like)(**parts)
    return dataclasses.replace(like, **parts)


def described(like: Any, parts: dict[Any, Any]) -> dict[str, Any]:
    """Return the container as JSON, given its parts as JSON."""
    if is_record(like):
        kind = "named tuple" if isinstance(like, tuple) else "record"
        fields = getattr(like, "_fields", parts)
        return {kind: [type(like).__name__, list(fields), list(parts.values())]}
    if isinstance(like, Mapping):
        return {"dict": list(map(list, parts.items()))}
    return {"list" if isinstance(like, list) else "tuple": list(parts.values())}


def stand_in(kind: str, name: str, fields: list[str], values: list[Any]) -> Any:
    """Return a record with the name and fields of one that was stored. Its class is not at hand."""
    if kind == "record":
        return dataclasses.make_dataclass(name, fields)(*values)
    return collections.namedtuple(name, fields, rename=True)(*values)  # type: ignore[call-arg]
