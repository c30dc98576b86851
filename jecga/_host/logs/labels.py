"""The text that stands for an item of a `Choice` in a log or a journal."""

import collections
import contextlib
import enum
import functools
import hashlib
import inspect
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import PurePath
from typing import Any

import numpy as np
from jax import Array

from jecga._store import files
from jecga._user.data import is_key
from jecga._user.variables import as_json

_LONGEST_TEXT = 1000
_DEEPEST = 6  # of objects within objects, which may hold each other
_ADDRESS = re.compile(r" at 0x\w+")


def as_text(text: str) -> str:
    """Put text on one line, and so that a spreadsheet does not run it."""
    line = re.sub(r"[\s\x00-\x1f]+", " ", text).strip()[:_LONGEST_TEXT]
    return files.inert(line.encode(errors="backslashreplace").decode())


def labels_by_content(items: Sequence[Any]) -> list[str]:
    """Label each item as it would be in any list. Only items that look the same get a number."""
    labels = list(map(_label, items))
    counts, seen = collections.Counter(labels), collections.Counter[str]()
    for index, label in enumerate(labels):
        seen[label] += 1
        labels[index] += f" ({seen[label]} of {counts[label]})" * (counts[label] > 1)
    return labels


def labels_by_place(items: Sequence[Any]) -> list[str]:
    """Label the items for a journal, whose list cannot change. Earlier logs have these too."""
    labels = list(_names(items))
    if len(set(labels)) == len(labels):
        return labels
    return [f"{number}: {label}" for number, label in enumerate(labels)]


def _label(item: Any) -> str:
    if isinstance(item, int | float | np.number) and not isinstance(item, enum.Enum):
        return str(item)
    text = str(_plain(item, _DEEPEST))
    return as_text(text if len(text) < _LONGEST_TEXT else f"{text[:60]}... {_digest(text)}")


def _names(items: Sequence[Any]) -> Iterator[str]:
    for item in items:
        if isinstance(item, enum.Enum):
            yield as_text(item.name)
        elif isinstance(item, int | float | np.number):
            yield str(item)
        elif item is None or isinstance(item, str | list | tuple | Mapping | np.ndarray):
            yield as_text(_ADDRESS.sub("", str(as_json(item))))
        else:  # its repr may differ from process to process
            yield as_text(getattr(item, "__name__", type(item).__name__))


def _plain(item: Any, depth: int) -> Any:
    """Return numbers, texts, lists and dicts that describe the item alike in every process."""
    inner = functools.partial(_plain, depth=depth - 1)
    if isinstance(item, enum.Enum):
        return item.name
    if item is None or type(item) in (str, int, float, bool):
        return item
    if isinstance(item, os.PathLike):
        return PurePath(os.fsdecode(item)).as_posix()
    if not depth or inspect.isclass(item) or inspect.ismodule(item):
        return getattr(item, "__name__", "...")
    if isinstance(item, np.ndarray | np.generic | Array) and not is_key(item):
        large = item.size > _LONGEST_TEXT and not item.dtype.hasobject
        return f"array {_digest(item.tobytes())}" if large else inner(item.tolist())
    if isinstance(item, Mapping):
        return {str(inner(key)): inner(part) for key, part in item.items()}
    if isinstance(item, list | tuple | set | frozenset):
        parts = list(map(inner, item))
        return parts if isinstance(item, Sequence) else sorted(parts, key=str)
    if inspect.ismethod(item):
        return f"{inner(item.__self__)}.{item.__name__}"
    fields: Mapping[Any, Any]
    if isinstance(item, functools.partial):
        name, fields = inner(item.func), dict(enumerate(item.args)) | item.keywords
    elif inspect.isfunction(item):
        name, fields = item.__name__, _captured(item)
    elif hasattr(item, "__name__"):
        return item.__name__
    elif type(item).__repr__ is object.__repr__ or hasattr(item, "__dataclass_fields__"):
        name, fields = type(item).__name__, _settings(item)
    else:
        return _ADDRESS.sub("", repr(item))
    listed = ", ".join(f"{key}={inner(part)}" for key, part in fields.items())
    return f"{name}({listed})" if listed else name


def _captured(function: Any) -> dict[str, Any]:
    """Return what tells a function from others of its name: none if it is a module's own."""
    if "<" not in function.__qualname__:
        return {}
    code, fields = function.__code__, {}
    if function.__name__ == "<lambda>":  # known by the text of its line, and its place in that
        source = ""
        with contextlib.suppress(OSError, SyntaxError):
            source = inspect.getsource(code)
        fields["text"] = _digest((source, [place[2:] for place in code.co_positions()]))
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # it has no value yet
            fields[name] = cell.cell_contents
    parameters = inspect.signature(function).parameters.values()
    return fields | {p.name: p.default for p in parameters if p.default is not p.empty}


def _settings(item: Any) -> dict[str, Any]:
    """Return an object's attributes. If it keeps what it was made with, the rest may be state."""
    with contextlib.suppress(AttributeError, ValueError):
        return {name: getattr(item, name) for name in inspect.signature(type(item)).parameters}
    return getattr(item, "__dict__", {})


def _digest(content: Any) -> str:
    return hashlib.sha256(ascii(content).encode()).hexdigest()[:8]
