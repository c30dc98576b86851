"""The text that stands for an item of a `Choice` in a log or a journal."""

import collections
import hashlib
import inspect
import os
import re
from collections.abc import Mapping, Sequence, Set
from contextlib import suppress
from enum import Enum
from functools import partial
from pathlib import PurePath
from typing import Any

import numpy as np

from jecga._store import files
from jecga._user.variables import as_json

_LONGEST_TEXT = 1000
_DEEPEST = 6  # of objects within objects, which may hold each other
_ADDRESS = re.compile(r" at 0x\w+")


def as_text(text: str) -> str:
    """Return the text on one line, and so that a spreadsheet does not run it."""
    line = re.sub(r"[\s\x00-\x1f]+", " ", text).strip()[:_LONGEST_TEXT]
    return files.inert(line.encode(errors="backslashreplace").decode())


def labels_of(items: Sequence[Any]) -> dict[str, str]:
    """Map each item's label in a journal to its label in a log, in the order of the items.

    A journal's list cannot change, so it has names, and places too if some names are alike. Earlier
    logs have those as well. A log has the content, which is the same in any list.
    """
    names, contents = zip(*map(_name_and_content, items), strict=True)
    counts, seen, labels = collections.Counter(contents), collections.Counter[str](), {}
    numbered = len(set(names)) < len(names)
    for place, (name, content) in enumerate(zip(names, contents, strict=True)):
        seen[content] += 1
        suffix = f" ({seen[content]} of {counts[content]})" * (counts[content] > 1)
        labels[f"{place}: " * numbered + name] = content + suffix
    return labels


def _name_and_content(item: Any) -> tuple[str, str]:
    """Return an item's name, and a text that says what it holds."""
    if isinstance(item, Enum):
        return as_text(item.name), as_text(item.name)
    if isinstance(item, int | float | np.number):
        return str(item), str(item)
    name = getattr(item, "__name__", type(item).__name__)  # a repr may differ between processes
    if isinstance(item, str | list | tuple | Mapping | np.ndarray | None):
        name = _ADDRESS.sub("", str(as_json(item)))
    text = str(_content(item, _DEEPEST))
    return as_text(name), as_text(
        text if len(text) < _LONGEST_TEXT else f"{text[:60]}... {_digest(text)}"
    )


def _content(item: Any, depth: int) -> Any:
    """Return numbers, texts, lists and dicts that describe the item alike in every process."""
    inner = partial(_content, depth=depth - 1)
    fields: Any = {}
    match item:
        case Enum():
            return item.name
        case None | str() | int() | float() if not isinstance(item, np.generic):
            return item
        case os.PathLike():
            return PurePath(item).as_posix()
        case _ if not depth or inspect.isclass(item):
            return getattr(item, "__name__", "...")
        case object(dtype=np.dtype(), tolist=tolist):
            return inner(tolist())
        case Mapping():
            return {str(inner(key)): inner(part) for key, part in item.items()}
        case list() | tuple():
            return [*map(inner, item)]
        case Set():
            return sorted(map(inner, item), key=str)
        case partial():
            name, fields = inner(item.func), dict(enumerate(item.args)) | item.keywords
        case _ if inspect.ismethod(item):
            name = f"{inner(item.__self__)}.{item.__name__}"
        case object(__name__=name):
            if inspect.isfunction(item) and "<" in item.__qualname__:
                fields = _captured(item)
        case _ if type(item).__repr__ is object.__repr__ or hasattr(item, "__dataclass_fields__"):
            name, fields = type(item).__name__, getattr(item, "__dict__", {})
            with suppress(AttributeError, ValueError):  # beside what it was made with is its state
                fields = {
                    key: getattr(item, key) for key in inspect.signature(type(item)).parameters
                }
        case _:
            name = _ADDRESS.sub("", repr(item))
    listed = ", ".join(f"{key}={inner(part)}" for key, part in fields.items())
    return f"{name}({listed})" if listed else name


def _captured(function: Any) -> dict[str, Any]:
    """Return what tells a lambda or a closure from others of its name."""
    code, fields = function.__code__, {}
    if function.__name__ == "<lambda>":  # known by the text of its line, and its place in that
        source = ""
        with suppress(OSError, SyntaxError):
            source = inspect.getsource(code)
        fields["text"] = _digest((source, [place[2:] for place in code.co_positions()]))
    with suppress(ValueError):  # a variable has no value yet
        fields |= inspect.getclosurevars(function).nonlocals
    parameters = inspect.signature(function).parameters.values()
    return fields | {p.name: p.default for p in parameters if p.default is not p.empty}


def _digest(content: Any) -> str:
    """Return eight characters that stand for the content's repr."""
    return hashlib.sha256(ascii(content).encode()).hexdigest()[:8]
