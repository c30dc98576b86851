"""Showing a batch's progress: to a callback, and to a person."""

import sys
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from tqdm import tqdm

from jecga import _checks
from jecga._batch.result_builder import ResultBuilder
from jecga._user.naming import Naming, variables_of
from jecga._user.problem import definition


class _Best(NamedTuple):
    best_solution: Float[np.ndarray, "runs D"]
    best_fitness: Float[np.ndarray, " runs"]
    evaluations: Int[np.ndarray, " runs"]
    finished: Bool[np.ndarray, " runs"]


class Progress(_Best):
    """What a callback sees, with one entry for each seed. Runs yet to start hold NaN.

    It is a tuple of `best_solution`, `best_fitness`, `evaluations` and `finished`. It also has
    `violation`, `feasible` and `best_variables`, as a `Result` does.
    """

    violation: Float[np.ndarray, " runs"]
    _naming: Naming | None = None

    @property
    def feasible(self) -> Bool[np.ndarray, " runs"]:
        return self.violation == 0

    @property
    def best_variables(self) -> list[Any]:
        return variables_of(self._naming, self.best_solution)


def progress_of(builder: ResultBuilder) -> Progress:
    progress = Progress._make(getattr(builder, name).copy() for name in Progress._fields)
    vars(progress).update(
        violation=builder.violation.copy(), _naming=definition(builder.job.problem).naming
    )
    return progress


def progress_bar(wanted: bool | None, evaluations: int, name: str) -> tqdm:
    watched = sys.stderr is not None and (sys.stderr.isatty() or "ipykernel" in sys.modules)
    return tqdm(
        desc=name,
        total=evaluations,
        disable=not (watched if wanted is None else _checks.flag("progress", wanted)),
        delay=1 if wanted is None else 0,
        leave=False,
        bar_format="{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}",
    )
