"""Checking a request, and turning it into the arguments of the compiled programs."""

import contextlib
import dataclasses
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jecga import _checks
from jecga._algorithms.constrained.algorithm import Constrained
from jecga._algorithms.noisy.algorithm import Repeating
from jecga._algorithms.presets import as_algorithm
from jecga._batch.milestones import padded_checkpoints, padded_levels
from jecga._batch.starting import Starts, checked_starts
from jecga._calls.order import Order
from jecga._checks import MAX_BUDGET, InputError, shown
from jecga._forks import check_not_stranded
from jecga._problem import (
    Problem,
    PythonProblem,
    calling_of,
    constraint_counts,
    definition,
    start_workers,
)
from jecga._run.algorithm import Algorithm
from jecga._run.limits import Limits
from jecga._run.task import Task, space_of
from jecga._user.data import DataSets
from jecga._user.functions import PointFunction

USUAL_BUDGET = 10_000  # for each variable


@dataclasses.dataclass(frozen=True)
class Job:
    """Everything about a batch but its seeds."""

    problem: Problem
    algorithm: Algorithm
    budget: int
    target: float | None
    precision: str
    task: Task  # in NumPy arrays
    starts: Starts | None = None
    listener: Callable[[list[Order]], Any] | None = None  # to a Python objective's answers
    unoptimized: bool = False  # its programs compile in a third of the time, and run slower

    @classmethod
    def checked(
        cls,
        problem: Any,
        algorithm: Any,
        budget: Any = None,
        target: Any = None,
        initial: Any = None,
        precision: Any = "float64",
        initial_values: Any = None,
    ) -> "Job":
        if not isinstance(problem, Problem):
            raise InputError(
                f"problem={shown(problem)} is not a Problem: wrap a function in "
                "jecga.Problem(objective, lower, upper), or use jecga.problems.get(name)."
            )
        check_not_stranded()
        precision = _checks.one_of("precision", precision, ["float64", "float32"])
        budget = USUAL_BUDGET * problem.dim if budget is None else budget
        budget = _checks.whole_number("budget", budget, 1, MAX_BUDGET)
        target = _checked_target(target, problem, precision)
        algorithm = as_algorithm(algorithm)
        if isinstance(problem, PythonProblem) and not calling_of(problem).batched:
            algorithm = algorithm.for_single_calls(calling_of(problem).workers)
        start_workers(problem)
        starts = checked_starts(problem, initial, initial_values)
        unknown = 0 if starts is None or starts.answers is not None else len(starts.points)
        algorithm = algorithm.prepared(problem.dim, budget, unknown)
        if isinstance(problem, PythonProblem) and any(p.gradient for p in algorithm.phases()):
            raise InputError(
                "local_search='lbfgs' needs gradients, which a Python objective does not have: "
                "use local_search='polish', or write the objective in jax.numpy."
            )
        real = np.dtype(precision).type
        sign = -1 if problem.maximize else 1
        box, _, repair, naming, data = definition(problem)
        space, shared = space_of(box, real), problem.args if data is None else data.shared
        initial, known = (None, None) if starts is None else starts.for_task(real)
        counts = constraint_counts(problem)
        # With one point to try, a run is over after it. That is short of the job's budget, and so
        # the run counts as converged.
        single = np.array_equal(space.lower, space.upper) and not problem.noise
        fields: dict[str, Any] = {
            "space": space,
            "sign": real(sign),
            "optimum": real(np.nan if problem.optimum is None else sign * problem.optimum),
            "target": real(np.nan if target is None else target),
            "budget": np.int32(1 if single else budget),
            "noisy": np.bool_(problem.noise),
            "checkpoints": padded_checkpoints(budget),
            "levels": padded_levels(problem, real),
            "initial": initial,
            "args": () if isinstance(problem, PythonProblem) else shared,
            "limits": Limits.of(*counts, problem.tolerance, real) if any(counts) else None,
            "unordered": naming.unordered if naming is not None and naming.is_discrete else None,
            "repaired": None if repair is None else np.True_,
            "known": known,
        }
        return cls(problem, algorithm, budget, target, precision, Task(**fields), starts)

    @property
    def stepped(self) -> Algorithm:
        """What the engine steps."""
        stepped, name = self.algorithm, self.algorithm.name
        if self.task.limits is not None and not stepped.takes_constraints:
            stepped = Constrained(name, stepped, self.problem.dim, *constraint_counts(self.problem))
        repeats = self.problem.noise and not self.algorithm.faithful
        return Repeating(name, stepped) if repeats else stepped

    @property
    def functions(self) -> tuple[PointFunction, PointFunction | None]:
        """The objective and the repair."""
        return definition(self.problem)[1:3]

    @property
    def data(self) -> DataSets | None:
        return definition(self.problem).data

    @property
    def calls_back(self) -> bool:
        """Whether a JAX function has a host callback in it, as for raising errors."""
        objective, repair = self.functions
        return any(each and each.callbacks for each in (objective, repair, *objective.constraints))

    @property
    def remembers(self) -> bool:
        """Whether a point that comes up again is answered from memory."""
        repeats = self.on_host and self.problem.integer.any() and not self.problem.noise
        return bool(repeats) and self.algorithm.remembering_revision is not None

    @property
    def revision(self) -> int:
        return (self.remembers and self.algorithm.remembering_revision) or self.algorithm.revision

    @property
    def on_host(self) -> bool:
        return isinstance(self.problem, PythonProblem)

    @contextlib.contextmanager
    def scope(self) -> Iterator[None]:
        """The JAX settings that runs need, for this thread only."""
        with (
            jax.enable_x64(self.precision == "float64"),
            jax.default_matmul_precision("highest"),
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
        ):
            yield


def _checked_target(target: Any, problem: Problem, precision: str) -> float | None:
    if target is None:
        return None
    if problem.optimum is None:
        raise InputError(
            f"target={shown(target)} is a distance from the optimum, and {problem.name} has none: "
            "give the problem an optimum=, or leave target out."
        )
    target = _checks.real_number("target", target, 0)
    step = float(np.spacing(np.float32(abs(problem.optimum))))
    if precision == "float32" and 0 < target < step:
        warnings.warn(
            f"target={target:g} is finer than float32 can resolve beside the optimum "
            f"{problem.optimum:g}, where values are {step:.1g} apart: use precision='float64'.",
            stacklevel=4,
        )
    return target
