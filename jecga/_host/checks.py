"""Calling a Python objective again at a run's best point, to see that its values can be trusted.

A run does so after its first points, after a long series of failed calls, and at its end. Each such
call is an evaluation like any other: it is counted, logged and paid from the budget.
"""

import contextlib
import threading
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
from jaxtyping import Float

from jecga._batch.repeats import Repeats, awaited
from jecga._batch.update import EMPTY
from jecga._checks import InputError
from jecga._host.calls.calling import Caller, OwnCall
from jecga._host.calls.request import Request
from jecga._host.groups import Group, Stepper
from jecga._host.logs.journal import SHORTEST_OUTAGE
from jecga._run.engine import Run
from jecga._user.tolerances import SAME_MODE, agree

_OUTAGE_SHARE, _LONG_OUTAGE = 0.2, 32  # of the budget, or so many failures in a row, need a look
_FELT, _EXACT = 1e-4, 1e-9  # a scatter of so much of the values' spread, and of their size, matters
_NUDGE = 1e-12  # of the way to the middle of the box
NOISE_ADVICE = "If it is random, or depends on its earlier calls, give noise=True."
_WORKERS = "If it needs data that workers are not sent, load that inside it, or give it as args."


class Unrepeatable(InputError):
    """A function without declared noise gave two values at one point."""


class Checks:
    """Adds the repeats that are due to a group's step, and judges their values."""

    def __init__(self, stepper: Stepper, caller: Caller) -> None:
        self.stepper, self.job, self.caller = stepper, stepper.job, caller
        self.outage = np.clip(_OUTAGE_SHARE * self.job.budget, SHORTEST_OUTAGE, _LONG_OUTAGE)
        self.spread = 0.0  # of the values of a step: the widest that was sampled
        self.good: Float[np.ndarray, " D"] | None = None  # a point at which a call has worked
        # The first step of `auto` is empty if it cannot afford its probes.
        self.early_step, calling = 2 if self.job.algorithm.faithful else 3, caller.calling
        self.elsewhere = calling.workers > 0 or isinstance(calling.executor, ProcessPoolExecutor)
        # One call in this process vouches for all runs, and holds up the others only once.
        self.first_call = calling.first_check or (OwnCall() if self.elsewhere else None)

    def sample(self, order: Request) -> None:
        """Learn from a filled order how much the objective varies."""
        values = order.values[:, 0] if order.shape else order.values
        if (finite := values[np.isfinite(values)]).size:
            self.spread = max(self.spread, float(finite.max()) - float(finite.min()))

    def added(self, group: Group) -> Group:
        """Return the group with an order for the repeats that are due, if there are any."""
        # A run that ends among failures may have run out of points only because of an outage.
        failing = group.failures >= (2 if group.finished else self.outage)
        if not (group.age < self.early_step or group.has_ended_runs or failing or group.doubted):
            return group
        job, runs = self.job, self.stepper.runs(group)
        history, seated = runs.history, group.rows != EMPTY
        points, valued = (
            np.array(history.best_point, float),
            seated & np.isfinite(history.best_value),
        )
        if valued.any() and job.data is None:
            self.good = points[valued.argmax()].copy()
        # If a run is over before its early check, its last one takes that place.
        steps = np.maximum(runs.steps, runs.finished * self.early_step)
        early = valued & (steps == self.early_step) & (not job.problem.noise)
        for lane in np.flatnonzero(early).tolist():
            self._check_given_value(runs, lane)
            if not job.may_repeat:  # a neighbour must do
                points[lane], early[lane] = self._nudged(points[lane])
        if failing and not valued[0] and self.good is not None:
            points[0], valued = self.good, seated
        due = (early & ~runs.finished) | (valued & failing)
        due |= np.isin(np.arange(len(early)), group.doubted)
        # The search has asked for its points already, and a pool may have begun a whole queue.
        asked = self.stepper.queued or np.diff(group.buffers[:, -1, :2])[:, 0]
        room = np.where(runs.finished, job.budget, job.task.budget - asked) - history.evaluations
        last = awaited(runs, group.repeats, job.repeats, job.budget) * (seated & runs.finished)
        size = job.check_size if job.may_repeat else min(job.check_size, 1)
        lanes = np.repeat(np.arange(len(due)), np.maximum((due & (room >= size)) * size, last))
        if not len(lanes):
            return group
        order = Request(points[lanes], job.task.answer_shape, group.rows[lanes])
        own = self.caller.calling.last_check
        if early.any() and self.first_call is not None:
            own, self.first_call = self.first_call, None
        order.repeats, order.function = True, own and self._here(own, order.values.shape)
        finished = [lane for lane in group.finished if lane not in lanes]
        return group._replace(check=order, checked=lanes, own=own, finished=finished, doubted=())

    def judged(self, group: Group) -> Group:
        """Return the group with what its filled check shows. Raise if the search must not go on."""
        job, order, runs = self.job, group.check, self.stepper.runs(group)
        assert order is not None
        if (failed := len(order.errors) == len(order.points)) and group.failures >= self.outage:
            order.errors[0].add_note(
                f"jecga: {group.failures} calls in a row failed, and so did one at a point that "
                "had worked, so on_error='skip' gave up. A checkpoint resumes from before them."
            )
            raise order.errors[0]
        repeats, doubted = group.repeats.copy(), []
        for lane in np.unique(group.checked).tolist():
            rows = np.flatnonzero(group.checked == lane)
            finished, point = runs.finished[lane], order.points[rows[0]]
            if job.problem.noise or order.errors:
                found = Repeats.averaged(order.values[rows])
            else:
                found = self._compared(order.values[rows[0]], runs, lane, group.own)
            if finished and group.own is self.caller.calling.last_check:
                repeats[lane] = found
            elif not found.differs or np.isnan(found.value):  # a failure may be a passing one
                repeats[lane] = Repeats(int(finished))
            else:
                if np.array_equal(point, runs.history.best_point[lane]):
                    raise self._refusal(found, runs, lane, group.own)
                doubted.append(lane)  # its neighbour may lie beyond a jump
        failures = failed * (group.failures + len(order.errors))
        return group._replace(
            repeats=repeats, doubted=tuple(doubted), failures=failures, passed=True
        )

    def _compared(self, answer: np.ndarray, runs: Run, lane: int, own: OwnCall | None) -> Repeats:
        history, limits, answer = runs.history, self.job.task.limits, answer.ravel()
        before, now = np.array([[history.best_value[lane], 0], [answer[0], 0]], float)
        if not np.isfinite(before[0]):  # another run's point was tried
            return Repeats(1)
        if limits is not None and history.violation is not None:
            before[1], now[1] = history.violation[lane], limits.excess(answer[1:], np).sum()
        curve = history.trace.curve[lane]
        first = abs(next(iter(curve[abs(curve) < np.finfo(curve.dtype).max]), before[0]))
        rounding = SAME_MODE if own is None else own.rounding
        # A start of the user's may be the optimum, whose value says nothing of the terms' size.
        usual = max(first, 1) if rounding > SAME_MODE else 1 if self.job.starts else min(first, 1)
        # Noise may be small beside the value, and yet have decided which point is the best.
        felt = max(_FELT * max(self.spread, abs(first - abs(before[0]))), _EXACT * abs(before[0]))
        lucky = own is None and runs.finished[lane] and abs(now[0] - before[0]) > felt
        if agree(now, before, [usual, 1], rounding).all() and not lucky:
            return Repeats(1)
        return Repeats(1, now[0], np.nan, np.nan if np.isnan(now[0]) else now[1], True)

    def _refusal(self, found: Repeats, runs: Run, lane: int, own: OwnCall | None) -> Unrepeatable:
        history, causes = runs.history, [NOISE_ADVICE]
        before, now = f"{history.best_value[lane]:.8g}", f"{found.value:.8g}"
        if history.violation is not None and history.violation[lane] != found.violation:
            before += f" with a violation of {history.violation[lane]:.8g}"
            now += f" with one of {found.violation:.8g}"
        if own is not None:
            now += " when called as you would call it"
            causes += [_WORKERS] * self.elsewhere + [*own.causes]
        return Unrepeatable(
            f"{self.job.problem.name} gave {before} at a point, and then {now}, so the lowest of "
            f"its values would mean nothing. {' '.join(causes)}"
        )

    def _check_given_value(self, runs: Run, lane: int) -> None:
        """A run's first call is at the best of the points whose values the user gave."""
        job, first = self.job, runs.history.trace.curve[lane, 0]
        if job.starts is not None and job.problem.repair is None and first < np.finfo(first).max:
            job.starts.check_best(float(job.task.sign * first), job.problem.name)

    def _nudged(self, point: Float[np.ndarray, " D"]) -> tuple[Float[np.ndarray, " D"], bool]:
        """Move the real variables of a point by next to nothing, and tell whether that is new."""
        problem, key = self.job.problem, self.stepper.settings.key
        nudged = point + _NUDGE * ~problem.integer * (np.mean(problem.start, axis=0) - point)
        return nudged, problem.repair is None and key(nudged) != key(point)

    def _here(self, own: OwnCall, shape: tuple[int, ...]) -> Callable[..., Any]:
        """Return the objective as this process calls it. It gives NaN where that tells nothing."""
        # It may be made for workers only, such as by a pool's initializer.
        excused = (Exception,) if self.elsewhere else own.excused

        def call(*arguments: Any) -> Any:
            returned = [np.full(shape, np.nan)]

            def attempt() -> None:
                with contextlib.suppress(*excused), own.context():
                    returned.append(self.caller.objective(*arguments))

            # One that is made for workers need not return to the folder that it was called in.
            with contextlib.chdir(".") if self.elsewhere else contextlib.nullcontext():
                if (timeout := self.caller.calling.timeout) is None:
                    attempt()
                else:  # it cannot be killed here, but it need not be waited for
                    (thread := threading.Thread(target=attempt, daemon=True)).start()
                    thread.join(timeout)
            return returned[-1]

        return call


def with_failures_counted(group: Group) -> Group:
    """Return a group of one run with its count of failures in a row, after its filled order."""
    order, failures = group.order, group.failures
    for row in range(order.needed):
        # Only a value shows that the function works: `minimize` makes NaN of some errors.
        failures = 0 if np.isfinite(order.values[row].flat[0]) else failures + (row in order.errors)
    return group._replace(failures=failures)
