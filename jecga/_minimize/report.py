"""What a search has found, in SciPy's terms: for its callback, and at its end."""

from collections.abc import Callable
from inspect import Parameter
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from jecga._batch.job import Job
from jecga._host.calls.request import Request
from jecga._host.checks import NOISE_ADVICE
from jecga._minimize.objective import Objective
from jecga._minimize.population import Population, Ranked
from jecga._result import Result
from jecga._user.problem import constraint_counts
from jecga._user.python_problem import calling_of
from jecga._user.signatures import signature_of

_SETTLING = 1e-6  # relative gain: with more in its second half, a run was cut short
# A search has not settled before so many evaluations for each variable, nor before so many steps
# of `parallel` points, which its searches share, nor before so many generations of a population.
_LEAST_TO_SETTLE = 100, 60, 10


def least_to_settle(job: Job) -> int:
    """Return the fewest evaluations that show, by bringing no gain, that a search is done."""
    settings = job.algorithm.settings()
    sizes = job.problem.dim, settings.get("parallel", 0), settings.get("population_size", 0)
    return int(np.max(np.multiply(_LEAST_TO_SETTLE, sizes)))


class Stopped(Exception):
    """By the callback."""


class Reporter:
    """It sees every evaluation, so nothing that it does depends on the clock."""

    def __init__(
        self,
        objective: Objective,
        job: Job,
        runs: int,
        generation: int,
        callback: Callable[..., Any] | None,
    ) -> None:
        self.objective, self.callback, self.job = objective, callback, job
        self.population = Population(generation, job.problem.dim, job.task.limits)
        self.generation, self.budget, self.nit = runs * generation, runs * job.budget, 0
        signature = None if callback is None else signature_of(callback)
        self.parameters = [] if signature is None else list(signature.parameters.values())

    def hear(self, order: Request) -> None:
        self.population.add(order)
        # SciPy's first generation's worth goes to its initial population.
        while (self.nit + 2) * self.generation <= self.population.evaluations:
            self.nit += 1
            if self.callback is not None and self._stops(self.callback):
                raise Stopped

    def final(self, result: Result, stopped: bool) -> OptimizeResult:
        best, constraints = result.best_run, self.objective.constraints
        x, limits = result.best_solution[best], np.zeros(sum(constraint_counts(self.job.problem)))
        if not result.feasible[best]:  # the time may have run out before the first call
            limits = constraints.at(x[None])[0] if np.isfinite(x).all() else limits + np.nan
        found = self._described(self.population.led_by(x, np.r_[result.best_fitness[best], limits]))
        found.success, message = self._verdict(found, result, stopped)
        if failures := sum(result.info.get("failures", {}).values()):
            message += f" {failures} calls failed: see result.summary()."
        compiled = self.objective.compiled is not None
        found.message = f"{message} fun ran {'compiled' if compiled else 'on the host'}."
        found.update(standard_error=result.standard_error[best], compiled=compiled, result=result)
        return found

    def _described(self, ranked: Ranked) -> OptimizeResult:
        (points, answers, feasible), constraints = ranked, self.objective.constraints
        excess = constraints.excess(answers[0, 1:])
        largest = float(excess.max(initial=0))
        return OptimizeResult(
            x=points[0].copy(),
            fun=float(answers[0, 0]),
            nfev=self.objective.nfev,
            nit=self.nit,
            population=points,
            population_energies=np.where(feasible, answers[:, 0], np.inf),
            constr=np.split(excess, np.cumsum(constraints.counts))[:-1],
            constr_violation=largest,
            maxcv=largest,
        )

    def _stops(self, callback: Callable[..., Any]) -> bool:
        now = self._described(self.population.ranked())
        now.update(success=now.maxcv == 0, message="in progress")
        now.convergence = self.population.evaluations / self.budget
        try:
            if [each.name for each in self.parameters] == ["intermediate_result"]:
                return bool(callback(intermediate_result=now))
            alone = (
                len(self.parameters) == 1 and self.parameters[0].kind != Parameter.VAR_POSITIONAL
            )
            return bool(callback(now.x) if alone else callback(now.x, now.convergence))
        except StopIteration:
            return True

    def _verdict(self, found: OptimizeResult, result: Result, stopped: bool) -> tuple[bool, str]:
        best, budget = result.best_run, result.info["budget"]
        check = calling_of(self.job.problem).last_check
        if stopped:
            return False, "The callback stopped the search."
        if "max_time" in result.status:
            return False, "The search was still going when max_time ran out."
        if cause := self.objective.overrun(found.x):
            return False, f"At x, {cause}"
        if "unrepeatable" in result.status:
            causes = " ".join((NOISE_ADVICE, *(check.causes if check else ())))
            return False, f"A second call at the best point gave another answer. {causes}"
        if found.maxcv > 0 or not result.feasible[best]:
            largest = f"at x the largest violation is {found.maxcv:.3g}"
            return False, f"No point met the constraints: {largest}."
        if not np.isfinite(found.fun):
            return False, "No point had a finite value."
        enough = budget >= least_to_settle(self.job)
        if self.job.problem.noise:
            if enough and np.isfinite(error := result.standard_error[best]):
                return True, f"fun is a mean of repeats at x, with a standard error of {error:.2g}."
        elif result.evaluations[best] < budget:
            return True, "More search was unlikely to pay."
        elif enough and _has_settled(result):
            return True, "The value had settled when the budget ran out."
        return False, f"The value had not settled when budget={budget} ran out: raise it."


def _has_settled(result: Result) -> bool:
    """Tell whether the second half of the best run gained next to nothing."""
    spent, values = result.history.evaluations, result.history.best_fitness[result.best_run]
    known = values[np.isfinite(values)]
    late = values[np.searchsorted(spent, result.info["budget"] // 2)] - known[-1]
    return bool(late <= _SETTLING * max(min(known[0] - known[-1], 1), abs(known[-1])))
