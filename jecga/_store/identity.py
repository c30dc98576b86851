"""What a problem's definition says of it, in a form that is the same in every process."""

import dataclasses
import enum
import hashlib
import json
import numbers
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
from jax import Array

from jecga._batch.job import Job
from jecga._user.data import digest_of, is_key
from jecga._user.problem import definition
from jecga._user.variables import Items


def problem_identity(job: Job) -> dict[str, Any]:
    """All but its functions and their args."""
    problem, limits = job.problem, job.task.limits
    box, _, _, naming, data = definition(problem)
    variables = [
        [name, _plain(kind.items) if isinstance(kind, Items) else kind.described()]
        for name, kind, _ in ([] if naming is None else naming.leaves)
    ]
    names = "maximize", "noise", "optimum", "accuracy", "tolerance"
    return {
        "the digest of bounds": digest_of(box)[:8],
        "the digest of variables": hashlib.sha256(json.dumps(variables).encode()).hexdigest()[:8],
        **{name: getattr(problem, name) for name in names},
        "on_host": job.on_host,
        "constraints": None if limits is None else digest_of(limits)[:8],
        "repair": problem.repair is not None,
        "data sets": None if data is None else data.runs,
    }


def _plain(item: Any) -> Any:
    """A choice's item. An object has only its name, since its repr may hold an address or state."""
    if isinstance(item, enum.Enum):
        return item.name
    if item is None or isinstance(item, numbers.Number | str | bytes | os.PathLike):
        return str(item)
    if isinstance(item, np.ndarray | np.generic | Array) and not is_key(item):
        return _plain(item.tolist())
    if isinstance(item, Mapping):
        return sorted(json.dumps(_plain(pair)) for pair in item.items())
    if isinstance(item, set | frozenset):
        return sorted(json.dumps(_plain(part)) for part in item)
    if isinstance(item, list | tuple):
        return [_plain(part) for part in item]
    if dataclasses.is_dataclass(item) and not isinstance(item, type):
        frozen = type(item).__dataclass_params__.frozen  # type: ignore[attr-defined]
        fields = [field.name for field in dataclasses.fields(item) if frozen and field.compare]
        return [type(item).__name__, *(_plain(getattr(item, name)) for name in fields)]
    return str(getattr(item, "__name__", type(item).__name__))
