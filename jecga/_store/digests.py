"""What is known of a problem without calling it, in a form that is the same in every process.

Stored folders hold these names and digests, so a change to either would refuse their resume.
"""

import collections
import contextlib
import dataclasses
import enum
import hashlib
import json
import numbers
import os
import types
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jecga._algorithms.presets import plain_settings
from jecga._batch.job import Job
from jecga._batch.seeds import Seeds
from jecga._user.data import digest_of, is_key
from jecga._user.problem import definition
from jecga._user.variables import Items

_DIGESTED_STARTS = 128
_MOST_PARTS = 100  # of a container whose parts each have a digest
_DEEPEST = 30
_UNPADDED = "?bBhHiIlLqQefdFDmM"  # NumPy's types whose bytes all belong to their numbers
_ARRAY = np.ndarray | np.generic | jax.Array
_GROWING = list | collections.deque


def problem_identity(job: Job) -> dict[str, Any]:
    """Return all that defines the job's problem, but for its functions and their `args`."""
    problem, limits = job.problem, job.task.limits
    box, _, _, naming, data = definition(problem)
    variables = [
        [name, _plain(kind.items) if isinstance(kind, Items) else kind.described()]
        for name, kind, _ in (naming.leaves if naming else [])
    ]
    names = "maximize", "noise", "optimum", "accuracy", "tolerance"
    return {
        "the digest of bounds": digest_of(box)[:8],
        "the digest of variables": _short(json.dumps(variables)),
        **{name: getattr(problem, name) for name in names},
        "on_host": job.on_host,
        "constraints": limits and digest_of(limits)[:8],
        "repair": problem.repair is not None,
        "data sets": data and data.runs,
    }


def batch_identity(job: Job, seeds: Seeds) -> dict[str, Any]:
    """Return all that a call of `run_batch` must repeat to resume, as it reads back from JSON."""
    # A Python function may change its shared args, so those are left to `digests_of`.
    args = jax.tree.leaves(job.data and job.data.mapped if job.on_host else job.problem.args)
    arrays = {
        "seeds": [seeds],
        "args": [leaf for leaf in args if not job.on_host or leaf.dtype != object],
        "initial": jax.tree.leaves(job.task.initial),
        "initial_values": [],
    }
    if job.starts and (answers := job.starts.answers) is not None:
        with np.errstate(over="ignore"):
            table = np.resize(answers, (_DIGESTED_STARTS, answers.shape[1])).astype(job.precision)
        arrays["initial_values"] = [table, np.int32(min(len(answers), _DIGESTED_STARTS))]
    identity = problem_identity(job)
    identity |= {f"the digest of {name}": digest_of(own)[:8] for name, own in arrays.items()}
    identity |= {name: getattr(job, name) for name in ("budget", "target", "precision")}
    identity |= {"algorithm": job.algorithm.name, **plain_settings(job.algorithm)}
    return json.loads(json.dumps(identity))


def _plain(item: Any) -> Any:
    """Return a choice's item in JSON's types.

    Any other object is given by its name, since its repr may hold an address or some state.
    """
    if isinstance(item, enum.Enum):
        return item.name
    if isinstance(item, numbers.Number | str | bytes | os.PathLike | None):
        return str(item)
    if isinstance(item, _ARRAY) and not is_key(item):
        return _plain(item.tolist())
    if isinstance(item, Mapping | set | frozenset):
        parts = item.items() if isinstance(item, Mapping) else item
        return sorted(json.dumps(_plain(part)) for part in parts)
    if isinstance(item, list | tuple):
        return list(map(_plain, item))
    kind: Any = type(item)
    if hasattr(kind, "__dataclass_params__"):
        fields = _fields(item).values() if kind.__dataclass_params__.frozen else []
        return [kind.__name__, *map(_plain, fields)]
    return str(getattr(item, "__name__", kind.__name__))


def digests_of(node: Any, name: str = "args", within: tuple[int, ...] = ()) -> dict[str, str]:
    """Return a digest for each part of a Python objective's `args` that holds numbers.

    Parts are named as in "args[1]['gain']". A list is one part, since it may be a log that grows.
    `within` has the ids of the containers around `node`.
    """
    if isinstance(node, numbers.Number | range):
        return {name: _short(str(node).removesuffix(".0"))}
    if is_key(node):
        node = jax.random.key_data(node)
    if isinstance(node, _ARRAY):
        if node.dtype.char in _UNPADDED:  # in pieces, since a copy may not fit in memory
            flags: Any = "external_loop", "buffered", "zerosize_ok"
            pieces = np.nditer(np.ma.filled(node, 0), flags, order="C")
            return {name: _short((node.shape, digest_of(pieces)))}
        node = node.tolist()
    if id(node) in within or len(within) > _DEEPEST or (parts := _parts(node)) is None:
        return {}
    found: dict[str, str] = {}
    for key, part in parts.items():
        found |= digests_of(part, name + key, (*within, id(node)))
    if isinstance(node, _GROWING) or len(found) > _MOST_PARTS:
        return {name: _short(sorted(found.items()))}
    return found | {name: _short(sorted(found))}


def _parts(node: Any) -> dict[str, Any] | None:
    """Return the parts of a container or a table, each by the text that selects it.

    Other objects give None, since even a connection holds numbers. Containers are copied first:
    calls on other threads may be changing them.
    """
    kind = type(node)  # a proxy or a mock has every attribute, but its class has not
    if isinstance(node, _GROWING | tuple):
        return {f"[{index}]": part for index, part in enumerate(list(node))}
    if isinstance(node, set | frozenset):
        return {f"[{part}]": part for part in list(node) if isinstance(part, numbers.Number)}
    if isinstance(node, dict) or (hasattr(kind, "columns") and hasattr(kind, "items")):
        plain = str | numbers.Number | tuple  # the repr of another key may hold an address
        items = enumerate(list(node.items()))
        return {f"[{key if isinstance(key, plain) else at!r}]": part for at, (key, part) in items}
    if isinstance(node, types.SimpleNamespace):
        return _parts(vars(node))
    if dataclasses.is_dataclass(kind):
        return _fields(node)
    if hasattr(kind, "tocoo"):  # a sparse matrix
        return {f".{key}": getattr(node.tocoo(), key) for key in ("data", "row", "col")}
    if hasattr(kind, "to_numpy"):  # a column, as of pandas
        with contextlib.suppress(ValueError):  # Arrow refuses to copy
            return {".values": node.to_numpy(), ".index": getattr(node, "index", None)}
    return None


def _fields(instance: Any) -> dict[str, Any]:
    """Return those fields of a dataclass that count when it is compared, each by ".name"."""
    fields = dataclasses.fields(instance)
    return {f".{each.name}": getattr(instance, each.name, None) for each in fields if each.compare}


def _short(content: Any) -> str:
    """Return eight hexadecimal digits that stand for the content's text."""
    return hashlib.sha256(str(content).encode(errors="replace")).hexdigest()[:8]
