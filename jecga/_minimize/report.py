"""What a search has found, in SciPy's terms: for its callback, and at its end."""

from inspect import Parameter
from typing import Any

import jax
import numpy as np
from jaxtyping import Float
from scipy.optimize import OptimizeResult

from jecga._batch.cache import mmap_limit
from jecga._batch.job import Job
from jecga._host.calls.request import Request
from jecga._host.checks import NOISE_ADVICE
from jecga._minimize.objective import Objective
from jecga._result import Result
from jecga._user.problem import overruns
from jecga._user.python_problem import calling_of
from jecga._user.signatures import signature_of

_SETTLING = 1e-6  # relative gain: with more in its second half, a run was cut short
# A search has not settled before so many evaluations for each variable, nor before so many steps
# of `parallel` points, which its searches share, nor before so many generations of a population.
_LEAST_TO_SETTLE = 100, 60, 10
_MOST_NUMBERS = 1 << 22  # in a population, so that very many variables get fewer rows
_FEWEST_ROWS = 5  # that SciPy takes as `init`
_SORTED_EVERY = 100  # steps
# Called plainly, one of JAX's loops is compiled each time, and JAX keeps thousands of them.
_watch = mmap_limit.Watch(jax.clear_caches)

Rows = Float[np.ndarray, "n D+1+C"]  # each has a point, its value and its constraints' limits


def least_to_settle(job: Job) -> int:
    """Return the fewest evaluations that show, by bringing no gain, that a search is done."""
    settings = job.algorithm.settings()
    sizes = job.problem.dim, settings.get("parallel", 0), settings.get("population_size", 0)
    return int(np.max(np.multiply(_LEAST_TO_SETTLE, sizes)))


class Stopped(Exception):
    """The callback has stopped the search."""


class Reporter:
    """Keeps the best points as SciPy's population, serves the callback, and makes the result.

    It hears of every evaluation, so nothing that it does depends on the clock.
    """

    def __init__(
        self, objective: Objective, job: Job, runs: int, generation: int, callback: Any
    ) -> None:
        self.objective, self.constraints = objective, objective.constraints
        self.callback, self.job, self.dim = callback, job, job.problem.dim
        self.size = min(generation, max(_MOST_NUMBERS // self.dim, _FEWEST_ROWS))
        self.generation, self.budget = runs * generation, runs * job.budget
        self.nit, self.evaluations, self.stopped = 0, 0, False
        self._parts: list[Rows] = []

    def hear(self, request: Request) -> None:
        """Take a filled request, and call the callback for each generation's worth that it ends."""
        _watch.make_room()
        if not request.repeats:
            self._parts.append(np.column_stack([request.points, request.values]))
        if len(self._parts) > _SORTED_EVERY:
            self._population()
        self.evaluations += len(request.points)
        # SciPy's first generation's worth goes to its initial population.
        while (self.nit + 2) * self.generation <= self.evaluations:
            self.nit += 1
            if self.callback is not None and self._stops():
                self.stopped = True
                raise Stopped

    def final(self, result: Result) -> OptimizeResult:
        """Return what `minimize` returns for the result of its runs."""
        best, programs = result.best_run, self.objective.programs
        x, limits = result.best_solution[best], np.zeros(len(self.constraints))
        if not result.feasible[best]:  # the time may have run out before the first call
            limits = self.constraints.at(x[None])[0] if np.isfinite(x).all() else limits + np.nan
        # The result's own row comes first, since it may be from repeats or a checkpoint.
        rows = np.r_[x, result.best_fitness[best], limits][None]
        if self._parts:
            others = self._population()
            same = np.flatnonzero((others[:, : self.dim] == x).all(axis=1))
            rows = np.vstack([rows, np.delete(others, same[:1], axis=0)])
        found = self._described(rows)
        overrun = max((overruns(each.problem, x[None], [0])[0] for each in programs), default="")
        found.success, message = self._verdict(found, result, overrun)
        if failures := sum(result.info.get("failures", {}).values()):
            message += f" {failures} calls failed: see result.summary()."
        found.message = f"{message} fun ran {'compiled' if programs else 'on the host'}."
        found.update(
            standard_error=result.standard_error[best], compiled=bool(programs), result=result
        )
        return found

    def _population(self) -> Rows:
        """Keep and return the best rows: feasible ones by value, then others by violation."""
        rows = np.concatenate(self._parts)
        values = rows[:, self.dim]
        violation = self.constraints.excess(rows[:, self.dim + 1 :]).sum(axis=1)
        losses = np.where(np.isfinite(values) & (violation == 0), values, np.inf)
        self._parts = [rows[np.lexsort((np.isnan(values), losses, violation))[: self.size]]]
        return self._parts[0]

    def _described(self, rows: Rows) -> OptimizeResult:
        """Return SciPy's fields for a population, whose rows repeat if they are too few."""
        rows = np.resize(rows, (self.size, rows.shape[1]))
        values, counts = rows[:, self.dim], self.constraints.counts
        excess, amounts = self.constraints.excess(rows[:, self.dim + 1 :]), np.zeros(sum(counts))
        np.maximum.at(amounts, self.constraints.index, excess[0])
        largest = float(amounts.max(initial=0))
        return OptimizeResult(
            x=rows[0, : self.dim].copy(),
            fun=float(values[0]),
            nfev=self.objective.fun.points + self.objective.elsewhere,
            nit=self.nit,
            population=rows[:, : self.dim],
            population_energies=np.where(excess.any(axis=1), np.inf, values),
            constr=np.split(amounts, np.cumsum(counts))[:-1],
            constr_violation=largest,
            maxcv=largest,
        )

    def _stops(self) -> bool:
        """Call the callback in whichever of SciPy's forms it has, and tell whether it says stop."""
        now = self._described(self._population())
        now.update(success=now.maxcv == 0, message="in progress")
        now.convergence = self.evaluations / self.budget
        signature = signature_of(self.callback)
        try:
            match [*signature.parameters.values()] if signature else []:
                case [Parameter(name="intermediate_result")]:
                    return bool(self.callback(intermediate_result=now))
                case [only] if only.kind != only.VAR_POSITIONAL:
                    return bool(self.callback(now.x))
            return bool(self.callback(now.x, now.convergence))
        except StopIteration:
            return True

    def _verdict(self, found: OptimizeResult, result: Result, overrun: str) -> tuple[bool, str]:
        """Return whether the search was a success, and the message that says why."""
        best, budget, noisy = result.best_run, self.job.budget, self.job.problem.noise
        check, error = calling_of(self.job.problem).last_check, result.standard_error[best]
        causes = " ".join([NOISE_ADVICE, *(check.causes if check else ())])
        failures = {
            "The callback stopped the search.": self.stopped,
            "The search was still going when max_time ran out.": "max_time" in result.status,
            f"At x, {overrun}": overrun,
            f"A second call at the best point gave another answer. {causes}": (
                "unrepeatable" in result.status
            ),
            f"No point met the constraints: at x the largest violation is {found.maxcv:.3g}.": (
                found.maxcv > 0 or not result.feasible[best]
            ),
            "No point had a finite value.": not np.isfinite(found.fun),
        }
        for message, holds in failures.items():
            if holds:
                return False, message
        if not noisy and result.evaluations[best] < budget:
            return True, "More search was unlikely to pay."
        if budget >= least_to_settle(self.job):
            if noisy and np.isfinite(error):
                return True, f"fun is a mean of repeats at x, with a standard error of {error:.2g}."
            if not noisy and _has_settled(result):
                return True, "The value had settled when the budget ran out."
        return False, f"The value had not settled when budget={budget} ran out: raise it."


def _has_settled(result: Result) -> bool:
    """Tell whether the second half of the best run gained next to nothing."""
    spent, values = result.history.evaluations, result.history.best_fitness[result.best_run]
    first, last = values[np.isfinite(values)][[0, -1]]
    late = values[np.searchsorted(spent, result.info["budget"] // 2)] - last
    return late <= _SETTLING * max(min(first - last, 1), abs(last))
