"""What a search has found, in SciPy's terms: for its callback, and at its end."""

import warnings
from collections.abc import Callable
from inspect import Parameter
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from jecga._batch.job import Job
from jecga._calls.order import Order
from jecga._minimize.objective import Objective
from jecga._minimize.population import Population
from jecga._result import Result
from jecga._user.signatures import signature_of

_SETTLING = 1e-6  # relative gain: with more in its second half, a run was cut short
LEAST_TO_SETTLE = 100  # evaluations for each variable
# A compiled value may differ from a plain one by these shares of itself, and of the first value.
_ROUNDING, _CANCELLING = 1e-6, 1e-12
_OTHER = "Tracing has made another function of it: leave out compile=True."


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
        compiled: bool,
    ) -> None:
        self.objective, self.callback, self.compiled = objective, callback, compiled
        self.population = Population(generation, job.problem.dim, job.task.limits)
        self.generation, self.budget, self.nit = runs * generation, runs * job.budget, 0
        if job.starts is not None and job.starts.answers is not None:
            self.population.include(job.starts.points, job.starts.answers)
        signature = None if callback is None else signature_of(callback)
        self.parameters = [] if signature is None else list(signature.parameters.values())

    def hear(self, orders: list[Order]) -> None:
        for order in orders:
            self.population.add(order)
        # SciPy's first generation's worth goes to its initial population.
        while (self.nit + 2) * self.generation <= self.population.evaluations:
            self.nit += 1
            if self.callback is not None and self._stops(self.callback):
                raise Stopped

    def final(self, result: Result, stopped: bool) -> OptimizeResult:
        self.population.include_best(result)
        found = self._so_far()
        found.success, message = _verdict(found, result, stopped)
        checkable = self.compiled and result.evaluations.any()
        if checkable and (fault := self._plain_check(found, result)):
            found.success, message = False, fault
            warnings.warn(fault, stacklevel=3)
        if failures := sum(result.info.get("failures", {}).values()):
            message += f" {failures} calls failed: see result.summary()."
        found.message = f"{message} fun ran {'compiled' if self.compiled else 'on the host'}."
        found.update(nfev=self.objective.nfev, compiled=self.compiled, result=result)
        return found

    def _so_far(self) -> OptimizeResult:
        points, values, feasible = self.population.ranked()
        constraints = self.objective.constraints
        constr = [np.full(count, np.inf) for count in constraints.counts]
        if np.isfinite(points[0]).all():  # the time may have run out before the first call
            constr = constraints.violations(points[0], slack=self.compiled)
        largest = float(np.concatenate([[0], *constr]).max())
        return OptimizeResult(
            x=points[0].copy(),
            fun=float(values[0]),
            nfev=self.objective.nfev,
            nit=self.nit,
            population=points,
            population_energies=np.where(feasible, values, np.inf),
            constr=constr,
            constr_violation=largest,
            maxcv=largest,
        )

    def _stops(self, callback: Callable[..., Any]) -> bool:
        now = self._so_far()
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

    def _plain_check(self, found: OptimizeResult, result: Result) -> str | None:
        """Gives `found` the value of a plain call, and says so if the compiled one is another."""
        if found.maxcv > 0 and result.feasible.any():
            return f"The compiled constraints held at x, and plain calls break them. {_OTHER}"
        if self.objective.constraints and self.objective.constraints.broken(found.x)[0]:
            return None  # `fun` may not be called there
        compiled, found.fun = found.fun, self.objective.plainly(found.x)
        found.population_energies[0] = found.fun
        history = result.history.best_fitness
        first = abs(history[np.isfinite(history)][:1]).sum()
        if np.isclose(found.fun, compiled, _ROUNDING, _CANCELLING * first, equal_nan=True):
            return None
        return f"At x, fun gave {compiled:.10g} compiled, and {found.fun:.10g} plainly. {_OTHER}"


def _verdict(found: OptimizeResult, result: Result, stopped: bool) -> tuple[bool, str]:
    best, budget = result.best_run, result.info["budget"]
    if stopped:
        return False, "The callback stopped the search."
    if "max_time" in result.status:
        return False, "The search was still going when max_time ran out."
    if found.maxcv > 0 or not result.feasible[best]:
        largest = f"at x the largest violation is {found.maxcv:.3g}"
        return False, f"No point met the constraints: {largest}."
    if not np.isfinite(found.fun):
        return False, "No point had a finite value."
    if result.evaluations[best] < budget:
        return True, "More search was unlikely to pay."
    spent, values = result.history.evaluations, result.history.best_fitness[best]
    known = values[np.isfinite(values)]
    late = values[np.searchsorted(spent, budget // 2)] - known[-1]
    enough = budget >= LEAST_TO_SETTLE * result.info["dim"]
    if enough and late <= _SETTLING * max(min(known[0] - known[-1], 1), abs(known[-1])):
        return True, "The value had settled when the budget ran out."
    return False, f"The value had not settled when budget={budget} ran out: raise it."
