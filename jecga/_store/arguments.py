"""Digests of the numbers in a Python objective's `args`, part by part.

A part that changes while the runs go on, such as a list of calls, is no part of the problem.
Objects of other kinds than those below are not looked into: a connection has numbers too.
"""

import collections
import contextlib
import dataclasses
import hashlib
import numbers
import types
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from jecga._user.data import digest_of, is_key

Digests = dict[str, str]  # by the part's name, such as "args[1]['gain']"
_MOST_PARTS = 100  # of a container whose parts each have a digest
_DEEPEST = 30
_PIECE = 1 << 24  # numbers that are digested at a time


def digests_of(args: tuple[Any, ...]) -> Digests:
    return dict(_digests(args, "args", ()))


def differing(stored: Mapping[str, str], now: Mapping[str, str]) -> list[str]:
    """Return the names of the stored parts that are now other ones, or gone."""
    return [name for name, digest in stored.items() if now.get(name) != digest]


def unchanged(stored: Mapping[str, str], now: Mapping[str, str]) -> Digests:
    """Return the parts that are as they were, but none of a list that has grown or shrunk."""
    changed = set(differing(stored, now))
    entries = tuple(f"{name}[{digit}" for name in changed for digit in range(10))
    return {k: v for k, v in stored.items() if k not in changed and not k.startswith(entries)}


def _digests(node: Any, name: str, within: tuple[int, ...]) -> Iterator[tuple[str, str]]:
    """Yield those of the node's parts, and then its own. Yield none if it cannot hold numbers."""
    if isinstance(node, numbers.Number | range):
        yield name, _short(str(node).removesuffix(".0"))
    elif is_key(node):
        yield name, _short(digest_of([node]))
    elif isinstance(node, np.ndarray | np.generic | jax.Array) and node.dtype.kind not in "OSU":
        yield name, _of_array(np.asanyarray(node))
    elif id(node) not in within and len(within) < _DEEPEST and (parts := _parts(node)) is not None:
        inner = (*within, id(node))
        found = {key: list(_digests(part, f"{name}{key}", inner)) for key, part in parts.items()}
        found = {key: found[key] for key in sorted(found) if found[key]}
        if len(found) > _MOST_PARTS:
            yield name, _short(found)
        else:
            yield from (pair for pairs in found.values() for pair in pairs)
            yield name, _short(list(found))


def _parts(node: Any) -> dict[str, Any] | None:
    """Containers are copied first, since calls on other threads may be changing them."""
    if isinstance(node, np.ndarray):
        return _parts(node.ravel().tolist())
    if isinstance(node, list | tuple | collections.deque):
        return {f"[{index}]": part for index, part in enumerate(list(node))}
    if isinstance(node, set | frozenset):
        return {f"[{part}]": part for part in list(node) if isinstance(part, numbers.Number)}
    if isinstance(node, dict):  # the repr of another key may hold an address
        plain = str | numbers.Number | tuple
        items = enumerate(list(node.items()))
        return {f"[{key if isinstance(key, plain) else at!r}]": part for at, (key, part) in items}
    if isinstance(node, types.SimpleNamespace):
        return {f".{key}": part for key, part in list(vars(node).items())}
    if dataclasses.is_dataclass(node) and not isinstance(node, type):
        fields = (field.name for field in dataclasses.fields(node) if field.compare)
        return {f".{key}": getattr(node, key, None) for key in fields}
    kind = type(node)  # a proxy or a mock has every attribute, but its class has not
    if hasattr(kind, "to_numpy"):  # a table or a column, as of pandas
        if hasattr(kind, "columns") and hasattr(kind, "items"):
            columns = enumerate(node.items())
            return {f"[{at}: {key!r}]": column for at, (key, column) in columns}
        with contextlib.suppress(ValueError):  # Arrow refuses to copy
            return {".values": node.to_numpy(), ".index": getattr(node, "index", None)}
    if hasattr(kind, "magnitude") and hasattr(kind, "units"):
        return {f".to('{node.units}')": node.magnitude}
    if hasattr(kind, "tocoo"):  # a sparse matrix
        return {f".{key}": getattr(node.tocoo(), key) for key in ("data", "row", "col")}
    return None


def _of_array(array: np.ndarray) -> str:
    if array.dtype.names:  # the bytes between its fields may be anything
        return _short([list(_digests(array[field], field, ())) for field in array.dtype.names])
    if np.ma.is_masked(array):
        return _of_array(np.ma.compressed(array)) + _of_array(np.ma.getmaskarray(array))
    digest = hashlib.sha256(str(array.shape).encode())
    wide = {"f": float, "c": complex}.get(array.dtype.kind)  # a long double has unused bytes
    for start in range(0, array.size, _PIECE):  # it may not fit in memory
        digest.update(np.asarray(np.asarray(array).flat[start : start + _PIECE], wide).tobytes())
    return digest.hexdigest()[:8]


def _short(content: Any) -> str:
    return hashlib.sha256(str(content).encode(errors="replace")).hexdigest()[:8]
