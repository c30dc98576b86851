"""Running a Python objective: compiled steps, with the calls in between on the host.

No run's arithmetic involves another's, so its result does not depend on its company.
"""

import contextlib
import itertools
import time
from collections.abc import Callable, Generator
from typing import Any

import numpy as np
from jaxtyping import Int

from jecga._batch.initial_states import InitialStates
from jecga._batch.job import Job
from jecga._batch.repeats import awaited, noisy_repeats, repeated
from jecga._batch.update import Update
from jecga._host.calls.calling import Calling
from jecga._host.calls.evaluator import Evaluator
from jecga._host.calls.record import OutOfTime, Record
from jecga._host.calls.request import Request
from jecga._host.checks import Checks, with_failures_counted
from jecga._host.groups import Group, Stepper
from jecga._host.known_values import BYTES_PER_POINT, MOST_POINTS
from jecga._run.engine import Run
from jecga._user.python_problem import caller_of

_REPORT_SECONDS = 0.1
_REPORTS_AT_ONCE = 16  # more groups than these each report less often
_MOST_TOGETHER = 256  # runs: more would only delay the first results
_STATE_BYTES = 1 << 28  # of the runs that advance together; each is held a few times
_GROUP_LANES = 32  # one size for any number of seeds, so that it is compiled once
_GROUP_BYTES = 1 << 21  # above it, copying idle lanes costs more than a call for each run


def run_on_host(
    job: Job,
    initial_states: InitialStates,
    wanted: Int[np.ndarray, " n"],
    width: int | None,
    longest_segment: int,
    record: Record,
    enter_last: Callable[[Update], Any],
) -> Generator[Update]:
    """Report as the runs go, in the caller's thread, and to `enter_last` if they are cut short."""
    last: dict[int, Update] = {}

    def leave(update: Update) -> None:
        enter_last(update)
        last.update(dict.fromkeys(update.rows.tolist(), update))

    if job.problem.noise and record.deadline < np.inf:
        record.seconds_to_share = max(record.deadline - time.time(), 0)
    # Workers start while the steps compile.
    with contextlib.closing(Evaluator(caller_of(job.problem), record)) as evaluator:
        try:
            stepper = Stepper(job, initial_states)
            yield from _stepping(stepper, evaluator, wanted, width, longest_segment, leave)
            record.check_success()
        except OutOfTime:
            if job.problem.noise and last:
                enter_last(_with_last_repeats(job, evaluator, Update.latest(last)))


def _with_last_repeats(job: Job, evaluator: Evaluator, update: Update) -> Update:
    """Spend the time that was spared on repeats. A resume goes on after them, since they count."""

    def evaluate(runs: Run, lanes: Int[np.ndarray, " n"]) -> tuple[np.ndarray, np.ndarray]:
        points = np.asarray(runs.history.best_point)[lanes]
        order = Request(points, job.task.answer_shape, update.rows[lanes])
        with contextlib.suppress(OutOfTime):
            evaluator.fill(order)
        return order.values, order.called

    runs, spent, record = update.runs, update.runs.history.evaluations, evaluator.record
    assert update.repeats is not None
    record.seconds_to_share = 0
    for row, count in zip(update.rows.tolist(), spent.tolist(), strict=True):
        record.begun[row] = count
    counts = awaited(runs, update.repeats, noisy_repeats(spent), job.budget)
    runs, repeats = repeated(runs, update.repeats, counts, evaluate)
    return update._replace(runs=runs, repeats=repeats, broken=False)


def _stepping(
    stepper: Stepper,
    evaluator: Evaluator,
    wanted: Int[np.ndarray, " n"],
    width: int | None,
    longest_segment: int,
    enter_last: Callable[[Update], Any],
) -> Generator[Update]:
    job, calling, waiting = stepper.job, evaluator.caller.calling, iter(wanted.tolist())
    checks = Checks(stepper, evaluator.caller)
    remembered = job.remembers * min(job.budget, MOST_POINTS) * BYTES_PER_POINT
    lanes, seats = _seating(calling, stepper.shapes.run.bytes, remembered, width, len(wanted))
    groups = [stepper.empty(lanes)] * len(seats)
    owners: dict[Request, int] = {}
    reported, unreported = [time.perf_counter()] * len(groups), [0] * len(groups)
    pause = _REPORT_SECONDS * max(1, len(groups) / _REPORTS_AT_ONCE)

    def report_is_due(index: int) -> bool:
        overdue = time.perf_counter() - reported[index] > pause
        return overdue or unreported[index] >= longest_segment

    def place(index: int, group: Group) -> None:
        groups[index] = group = stepper.settled(group)
        for order in group.orders:
            evaluator.place(order)
            owners[order] = index
        unreported[index] += group.longest

    def step(index: int) -> Group:
        free = seats[index] - lanes + len(groups[index].finished)
        newcomers = list(itertools.islice(waiting, free))
        groups[index] = stepper.following(groups[index], newcomers)
        groups[index] = checks.added(groups[index])
        return groups[index]

    def receive(order: Request) -> int | None:
        """Take a filled order, and return its group's index if that can now step."""
        group = groups[index := owners.pop(order)]
        if order is group.check:
            groups[index] = group = checks.judged(group)
        if not group.age & (group.age - 1):  # ever more rarely
            checks.sample(order)
        if job.listener is not None:
            job.listener(order.front)
        if group.check is not None and not owners.keys().isdisjoint(group.orders):
            return None
        if calling.skips:
            evaluator.record.review(group.order)
            groups[index] = with_failures_counted(group)
        return index

    ready = list(range(len(groups)))
    try:
        while ready:
            for index in ready:
                group = step(index)
                ended = group.has_ended_runs
                if ended or len(group.finished) < lanes:
                    if stepper.looks_ahead:  # so that its calls under way count if we are stopped
                        place(index, group)
                    if ended or report_is_due(index):
                        yield stepper.report(group)
                        reported[index], unreported[index] = time.perf_counter(), 0
                    if not stepper.looks_ahead:
                        place(index, group)
            ready = []
            while owners and not ready:
                ready = [index for index in map(receive, evaluator.collect()) if index is not None]
    except BaseException as error:
        # The answers were paid for, so they are kept first, even if the caller has stopped us.
        try:
            evaluator.abandon(wait=not isinstance(error, KeyboardInterrupt))
        finally:
            for group in groups:
                enter_last(stepper.report(group))
                if any(order.called.any() for order in group.orders):
                    order = group.order
                    broken = order.missing > 0 or any(order.called[order.needed :])
                    # A check may be what has raised, and failures may be the start of an outage.
                    broken |= bool(order.errors) or (group.check is not None and not group.passed)
                    told = stepper.following(group, [], broken)
                    enter_last(stepper.report(told, broken))
        raise


def _seating(
    calling: Calling, run_bytes: int, remembered: int, width: int | None, runs: int
) -> tuple[int, list[int]]:
    """The lanes of a group, and how many of them each group may use."""
    if not (calling.batched or calling.pooled):
        return 1, [1]  # outside counters rely on that order
    width = min(
        runs, width or int(np.clip(_STATE_BYTES // (run_bytes + remembered), 1, _MOST_TOGETHER))
    )
    # On an executor each run steps as soon as its own points are back.
    grouped = calling.batched and width > 1 and _GROUP_LANES * run_bytes <= _GROUP_BYTES
    lanes = _GROUP_LANES if grouped else 1
    return lanes, [min(lanes, width - first) for first in range(0, width, lanes)]
