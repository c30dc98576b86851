"""Calling a Python objective again at a run's best point, to see that its values can be trusted.

A run does so after its first points, after a long series of failed calls, and at its end. Each such
call is an evaluation like any other: it is counted, logged and paid from the budget.
"""

import contextlib
import math
import threading
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from typing import Any

import numpy as np

from jecga._batch.job import Job
from jecga._batch.repeats import Repeats, awaited
from jecga._batch.update import lane_of
from jecga._checks import InputError
from jecga._host.arrays import Answer, Point
from jecga._host.calls.attempts import Function
from jecga._host.calls.calling import OwnCall
from jecga._host.calls.evaluator import Evaluator
from jecga._host.calls.request import Request
from jecga._host.groups import Group
from jecga._host.logs.journal import SHORTEST_OUTAGE
from jecga._run.engine import Run
from jecga._run.history import RunHistory
from jecga._user.tolerances import SAME_MODE, agree

_OUTAGE_SHARE, _LONG_OUTAGE = 0.2, 32  # of the budget, or so many failures in a row, need a look
_FELT, _EXACT = 1e-4, 1e-9  # a scatter of so much of the values' spread, and of their size, matters
_NUDGE = 1e-12  # of the way to the middle of the box
NOISE_ADVICE = "If it is random, or depends on its earlier calls, give noise=True."
_WORKERS = "If it needs data that workers are not sent, load that inside it, or give it as args."


class Unrepeatable(InputError):
    """A function without declared noise gave two values at one point."""


class Check(Request):
    """A request to repeat the best point of the `run` in a group's `lane`, to check its value."""

    repeats = True
    lane: int
    run: Run
    own: OwnCall | None  # how it is called, if not as the search calls


class Checks:
    """Adds the repeats that are due to the steps of a batch's runs, and judges their values."""

    def __init__(self, job: Job, evaluator: Evaluator) -> None:
        self.job, self.evaluator = job, evaluator
        self.calling = calling = evaluator.caller.calling
        self.outage = np.clip(_OUTAGE_SHARE * job.budget, SHORTEST_OUTAGE, _LONG_OUTAGE)
        self.spread = 0.0  # of the values of a step: the widest so far
        self.good: Point | None = None  # a point at which a call has worked
        # The first step of `auto` is empty if it cannot afford its probes.
        self.early_step = 2 if job.algorithm.faithful else 3
        self.elsewhere = calling.workers > 0 or isinstance(calling.executor, ProcessPoolExecutor)
        # One call in this process vouches for all runs, and holds up the others only once.
        self.first_call = calling.first_check or (OwnCall() if self.elsewhere else None)

    def add(self, group: Group) -> None:
        """Give the group's step the checks that are due, if there are any."""
        step = group.step
        # A run that ends among failures may have run out of points only because of an outage.
        failing = group.failures >= (2 if step.over else self.outage)
        lanes = step.live if group.age < self.early_step or failing or group.doubted else step.over
        if lanes:
            runs = group.states()
            due = (
                self._check_of(group, lane, lane_of(runs, lane), failing) for lane in sorted(lanes)
            )
            group.step = step._replace(checks={check.lane: check for check in due if check})

    def judge(self, group: Group, check: Check) -> None:
        """Enter what a filled check shows, or raise if the search must not go on."""
        run, repeats, failed = (
            check.run,
            group.step.repeats.copy(),
            len(check.errors) == check.needed,
        )
        if failed and group.failures >= self.outage:
            check.errors[0].add_note(
                f"jecga: {group.failures} calls in a row failed, and so did one at a point that "
                "had worked, so on_error='skip' gave up. A checkpoint resumes from before them."
            )
            raise check.errors[0]
        if self.job.problem.noise or check.errors:
            found = Repeats.averaged(check.values)
        else:
            found = self._compared(check.values[0].ravel(), run, check.own)
        group.doubted = False
        if run.finished and check.own is self.calling.last_check:
            repeats[check.lane] = found
        elif not found.differs or np.isnan(found.value):  # a failure may be a passing one
            repeats[check.lane] = Repeats(int(run.finished))
        elif np.array_equal(check.points[0], run.history.best_point):
            raise self._refusal(found, run.history, check.own)
        else:  # its neighbour may lie beyond a jump
            group.doubted = True
        group.failures = failed * (group.failures + len(check.errors))
        group.step = group.step._replace(repeats=repeats, passed=group.step.passed + 1)

    def review(self, group: Group) -> None:
        """Learn from a filled step how far values spread, and how many calls have failed."""
        request = group.step.request.front
        values = request.values.reshape(-1, group.columns)[:, 0]
        if finite := values[works := np.isfinite(values)].tolist():
            self.spread = max(self.spread, max(finite) - min(finite))
        for row, worked in enumerate(works if self.calling.skips else ()):
            # Only a value shows that the function works: `minimize` makes NaN of some errors.
            group.failures = 0 if worked else group.failures + (row in request.errors)
            self.evaluator.record.review(request, row, worked)

    def _check_of(self, group: Group, lane: int, run: Run, failing: Any) -> Check | None:
        """Return the check that is due for the run in that lane, if any. It may be `failing`."""
        job, history, over = self.job, run.history, bool(run.finished)
        point, valued = np.array(history.best_point, float), math.isfinite(history.best_value)
        if valued and job.data is None:
            self.good = point
        # If a run is over before its early check, its last one takes that place.
        steps = max(int(run.steps), over * self.early_step)
        early = valued and steps == self.early_step and not job.problem.noise
        if early:
            self._check_given_value(history)
            if not job.may_repeat:  # a neighbour must do
                middle, key = np.mean(job.problem.start, axis=0), group.programs.inputs.key
                best, point = point, point + _NUDGE * ~job.problem.integer * (middle - point)
                early = not group.repairs and key(point) != key(best)
        if failing and not valued and self.good is not None:
            point, valued = self.good, True
        # The search has asked for its points already, and a pool may have begun a whole queue.
        asked = group.queued or np.ptp(group.step.buffers[lane, -1, :2])
        room = (job.budget if over else job.task.budget - int(asked)) - history.evaluations
        count = job.check_size if job.may_repeat else min(job.check_size, 1)
        count *= bool(
            room >= count and ((early and not over) or (valued and failing) or group.doubted)
        )
        repeats = Repeats(*group.step.repeats[lane])
        count = max(count, over * awaited(history, repeats, job.repeats, job.budget))
        if not count:
            return None
        check = Check(np.tile(point, (count, 1)), group.shape, np.full(count, group.rows[lane]))
        check.lane, check.run, check.own = lane, run, self.calling.last_check
        if early and self.first_call:
            check.own, self.first_call = self.first_call, None
        check.function = check.own and self._own_function(check.own, check.values.shape)
        return check

    def _compared(self, answer: Answer, run: Run, own: OwnCall | None) -> Repeats:
        """Return whether a repeat's value and violation differ from the run's best ones."""
        history, limits, curve = run.history, self.job.task.limits, run.history.trace.curve
        before, now = np.array([[history.best_value, 0], [answer[0], 0]], float)
        if not np.isfinite(before[0]):  # another run's point was tried
            return Repeats(1)
        if limits is not None:
            before[1], now[1] = history.violation, limits.excess(answer[1:], np).sum()
        first = abs(next(iter(curve[abs(curve) < np.finfo(curve.dtype).max]), before[0]))
        rounding = own.rounding if own else SAME_MODE
        # A start of the user's may be the optimum, whose value says nothing of the terms' size.
        usual = max(first, 1) if rounding > SAME_MODE else 1 if self.job.starts else min(first, 1)
        # Noise may be small beside the value, and yet have decided which point is the best.
        felt = max(_FELT * max(self.spread, abs(first - abs(before[0]))), _EXACT * abs(before[0]))
        lucky = not own and run.finished and abs(now[0] - before[0]) > felt
        if agree(now, before, [usual, 1], rounding).all() and not lucky:
            return Repeats(1)
        return Repeats(1, now[0], np.nan, np.nan if np.isnan(now[0]) else now[1], True)

    def _refusal(self, found: Repeats, history: RunHistory, own: OwnCall | None) -> Unrepeatable:
        """Return the error for an early repeat that disagrees, with its likely causes."""
        before, now, causes = f"{history.best_value:.8g}", f"{found.value:.8g}", [NOISE_ADVICE]
        if history.violation not in (None, found.violation):
            before += f" with a violation of {history.violation:.8g}"
            now += f" with one of {found.violation:.8g}"
        if own:
            now += " when called as you would call it"
            causes += [_WORKERS] * self.elsewhere + [*own.causes]
        return Unrepeatable(
            f"{self.job.problem.name} gave {before} at a point, and then {now}, so the lowest of "
            f"its values would mean nothing. {' '.join(causes)}"
        )

    def _check_given_value(self, history: RunHistory) -> None:
        """Refuse the values that the user gave if the run's first call, at their best, differs."""
        job, first = self.job, history.trace.curve[0]
        if job.starts and job.problem.repair is None and first < np.finfo(first).max:
            job.starts.check_best(float(job.task.sign * first), job.problem.name)

    def _own_function(self, own: OwnCall, shape: tuple[int, ...]) -> Function:
        """Return the objective as this process calls it. It gives NaN where that tells nothing."""
        # It may be made for workers only, such as by a pool's initializer.
        excused = (Exception,) if self.elsewhere else own.excused

        def call(*arguments: Any) -> Any:
            returned = [np.full(shape, np.nan)]

            def attempt() -> None:
                with suppress(*excused), own.context():
                    returned.append(self.evaluator.caller.objective(*arguments))

            # One that is made for workers need not return to the folder that it was called in.
            with contextlib.chdir(".") if self.elsewhere else contextlib.nullcontext():
                if self.calling.timeout is None:
                    attempt()
                else:  # it cannot be killed here, but it need not be waited for
                    (thread := threading.Thread(target=attempt, daemon=True)).start()
                    thread.join(self.calling.timeout)
            return returned[-1]

        return call
