"""Checking a request, and turning it into the arguments of the compiled programs."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jecga import _checks
from jecga._algorithms.constrained.algorithm import Constrained
from jecga._algorithms.noisy.algorithm import Repeating
from jecga._algorithms.presets import as_algorithm
from jecga._batch.milestones import padded_history_grid, padded_levels
from jecga._batch.repeats import noisy_repeats
from jecga._batch.starting import Starts, checked_starts
from jecga._checks import MAX_BUDGET, InputError, shown
from jecga._cpu import on_cpu
from jecga._host.calls.forks import check_not_stranded
from jecga._host.calls.request import Request
from jecga._run.algorithm import Algorithm
from jecga._run.limits import Limits
from jecga._run.task import Task, space_of
from jecga._user.data import DataSets
from jecga._user.functions import PointFunction
from jecga._user.problem import Problem, as_it_stands, constraint_counts, definition, tolerances_of
from jecga._user.python_problem import PythonProblem, calling_of, start_workers

USUAL_BUDGET = 10_000  # for each variable

_STEPS_FOR_CHECKS = 20  # a run of fewer cannot spare two whole ones
_JAX_STARTS = 0.2  # of the budget, at most, for the points of a JAX objective that come with values


@dataclasses.dataclass(frozen=True)
class Job:
    """Everything about a batch but its seeds, once it has been checked."""

    problem: Problem
    algorithm: Algorithm
    budget: int
    target: float | None
    precision: str
    task: Task  # in NumPy arrays
    starts: Starts | None = None
    listener: Callable[[Request], Any] | None = None  # to a Python objective's answers
    unoptimized: bool = False  # its programs compile in a third of the time, and run slower
    repeats: int = 0  # of its best point that a run ends with; the task's budget leaves them out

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
        moved: Any = False,
    ) -> "Job":
        """Check the arguments that `run_batch` has under these names, and return their job.

        `moved` marks the `initial` points that are no longer where they had their values.
        """
        if not isinstance(problem, Problem):
            raise InputError(
                f"problem={shown(problem)} is not a Problem: wrap a function in "
                "jecga.Problem(objective, lower, upper), or use jecga.problems.get(name)."
            )
        check_not_stranded()
        precision = _checks.one_of("precision", precision, ["float64", "float32"])
        problem = as_it_stands(problem, precision)
        budget = USUAL_BUDGET * problem.dim if budget is None else budget
        budget = _checks.whole_number("budget", budget, 1, MAX_BUDGET)
        target = _checked_target(target, problem, precision)
        algorithm = as_algorithm(algorithm)
        on_host = isinstance(problem, PythonProblem)
        if on_host and not calling_of(problem).batched:
            algorithm = algorithm.for_single_calls(calling_of(problem).workers)
        start_workers(problem)
        starts = checked_starts(problem, initial, initial_values, moved)
        unknown = len(starts.points) if starts and starts.answers is None else 0
        algorithm = algorithm.prepared(problem.dim, budget, unknown)
        if on_host and any(p.gradient for p in algorithm.phases()):
            raise InputError(
                "local_search='lbfgs' needs gradients, which a Python objective does not have: "
                "use local_search='polish', or write the objective in jax.numpy."
            )
        real = np.dtype(precision).type
        sign = -1 if problem.maximize else 1
        box, _, repair, naming, data = definition(problem)
        space = space_of(box, real)
        # A compiled step evaluates all of its rows, so there no point comes for nothing.
        most = MAX_BUDGET if on_host else int(_JAX_STARTS * budget) + 1
        initial, known = starts.for_task(real, most) if starts else (None, None)
        counts = constraint_counts(problem)
        # With one point to try, a run is over after it. That is short of the job's budget, and so
        # the run counts as converged.
        single = np.array_equal(space.lower, space.upper) and not problem.noise
        task: dict[str, Any] = {
            "space": space,
            "sign": real(sign),
            "optimum": real(np.nan if problem.optimum is None else sign * problem.optimum),
            "target": real(np.nan if target is None else target),
            "budget": np.int32(1 if single else budget),
            "noisy": np.bool_(problem.noise),
            "history_grid": padded_history_grid(budget),
            "levels": padded_levels(problem).astype(real),
            "initial": initial,
            "args": () if on_host else data.shared if data else problem.args,
            "limits": Limits.of(counts[0], tolerances_of(problem), real) if any(counts) else None,
            "unordered": naming.unordered if naming and naming.is_discrete else None,
            "repaired": None if repair is None else np.True_,
            "known": known,
        }
        job = cls(problem, algorithm, budget, target, precision, Task(**task), starts)
        return job if single else job._with_repeats(most=budget - max(unknown, 1))

    def _with_repeats(self, most: int) -> "Job":
        """Return the job with at `most` so many evaluations kept back for a run's last repeats.

        Those check a Python function's value, or estimate a noisy one.
        """
        if not self.problem.noise:
            last_step = self.check_size and (self.budget - 1) % self.check_size + 1
            count, horizon = min(last_step * self.may_repeat, most), None
        elif self.algorithm.faithful:  # its run is the paper's, until the repeats cut it short
            count, horizon = min(noisy_repeats(self.budget), most), np.int32(self.budget)
        else:
            return self
        fields: dict[str, Any] = {"budget": np.int32(self.budget - count), "horizon": horizon}
        task = self.task._replace(**fields)
        return dataclasses.replace(self, task=task, repeats=int(count))

    @property
    def stepped(self) -> Algorithm:
        """Return the algorithm that the engine steps: wrapped, for constraints or noise."""
        stepped, name = self.algorithm, self.algorithm.name
        if self.task.limits is not None and not stepped.takes_constraints:
            stepped = Constrained(name, stepped, self.problem.dim, *constraint_counts(self.problem))
        repeats = self.problem.noise and not self.algorithm.faithful
        return Repeating(name, stepped) if repeats else stepped

    @property
    def functions(self) -> tuple[PointFunction, PointFunction | None]:
        """Return the problem's objective and its repair."""
        return definition(self.problem)[1:3]

    @property
    def data(self) -> DataSets | None:
        """Return the runs' own data sets, if the problem has any."""
        return definition(self.problem).data

    @property
    def calls_back(self) -> bool:
        """Tell whether a JAX function has a host callback in it, as for raising errors."""
        objective, repair = self.functions
        return any(each and each.callbacks for each in (objective, repair, *objective.constraints))

    @property
    def remembers(self) -> bool:
        """Tell whether a point that comes up again is answered from memory."""
        discrete = self.problem.integer.any() or self.task.unordered is not None
        repeats = self.on_host and discrete and not self.problem.noise
        return bool(repeats) and self.algorithm.remembering_revision is not None

    @property
    def check_size(self) -> int:
        """Return the repeats of one check: for a batched function with `parallel`, a whole step."""
        if not self.on_host or not calling_of(self.problem).whole_steps:
            return int(self.on_host)
        size = self.algorithm.settings().get("parallel", 1)
        return size if size == 1 or self.budget >= _STEPS_FOR_CHECKS * size else 0

    @property
    def may_repeat(self) -> bool:
        """Tell whether a check may pay for a point twice, as it must before `minimize` succeeds."""
        return not self.remembers or calling_of(self.problem).always_checks

    @property
    def revision(self) -> int:
        """Return the revision of the algorithm that makes this job's runs."""
        own = (self.remembers and self.algorithm.remembering_revision) or self.algorithm.revision
        return max(own, self.stepped.revision)

    @property
    def on_host(self) -> bool:
        """Tell whether the objective is plain Python, and so is called outside any program."""
        return isinstance(self.problem, PythonProblem)

    @contextlib.contextmanager
    def scope(self) -> Iterator[None]:
        """Apply the JAX settings that runs need, in this thread only."""
        with (
            jax.enable_x64(self.precision == "float64"),
            jax.default_matmul_precision("highest"),
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
            on_cpu(),
        ):
            yield


def _checked_target(target: Any, problem: Problem, precision: str) -> float | None:
    """Return a user's `target` as a number, or refuse one that the runs could not tell."""
    if target is None:
        return None
    if problem.optimum is None:
        raise InputError(
            f"target={shown(target)} is a distance from the optimum, and {problem.name} has none: "
            "give Problem, or with_args, an optimum=, or leave target out."
        )
    target = _checks.real_number("target", target, 0)
    step = float(np.spacing(np.float32(abs(problem.optimum))))
    if precision == "float32" and 0 < target < step:
        raise InputError(
            f"target={target:g} is finer than float32 can resolve beside the optimum "
            f"{problem.optimum:g}, where values are {step:.1g} apart: use precision='float64', "
            "or a larger target."
        )
    return target
