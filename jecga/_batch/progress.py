"""Showing a batch's progress: to a callback, and to a person."""

import dataclasses
import functools
import logging
import sys
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int
from tqdm import tqdm

from jecga import _checks
from jecga._user.naming import Naming, variables_of


@dataclasses.dataclass(frozen=True, eq=False)
class Progress:
    """What a callback of `run_batch` sees, with one entry for each seed.

    Runs that have yet to start hold NaN. The arrays are copies, so a callback may keep them.

    Attributes:
        best_solution: each run's best point so far.
        best_fitness: the objective's value there.
        evaluations: how many each run has made.
        finished: whether each run has ended.
        violation: by how much each best point misses the constraints, as in a `Result`.

    Example:
        >>> def good_enough(progress):  # stops the batch
        ...     return bool((progress.best_fitness < 1e-3).any())
    """

    best_solution: Float[np.ndarray, "runs D"]
    best_fitness: Float[np.ndarray, " runs"]
    evaluations: Int[np.ndarray, " runs"]
    finished: Bool[np.ndarray, " runs"]
    violation: Float[np.ndarray, " runs"]
    _naming: Naming | None

    @property
    def feasible(self) -> Bool[np.ndarray, " runs"]:
        """Tell for each run whether its best point meets every constraint."""
        return self.violation == 0

    @property
    def best_variables(self) -> list[Any]:
        """Return each run's best point in the form that an objective of named variables gets."""
        return variables_of(self._naming, self.best_solution)


@functools.cache
def say_once(advice: str) -> None:
    """Log the advice as a warning, unless this process has done so before."""
    logging.getLogger("jecga").warning("jecga: %s", advice)


def progress_bar(wanted: bool | None, evaluations: int, name: str) -> tqdm:
    """Return a bar that counts to `evaluations`.

    If `wanted` is None, it shows only in a terminal or a notebook, and only after a second.
    """
    watched = sys.stderr is not None and (sys.stderr.isatty() or "ipykernel" in sys.modules)
    return tqdm(
        desc=name,
        total=evaluations,
        disable=not (watched if wanted is None else _checks.flag("progress", wanted)),
        delay=wanted is None,
        leave=False,
        bar_format="{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}",
    )
