"""Running a Python objective: compiled steps, with the calls in between on the host.

No run's arithmetic involves another's, so its result does not depend on its company.
"""

import contextlib
import time
from collections.abc import Callable, Generator, Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from jecga._batch.initial_states import InitialStates
from jecga._batch.job import Job
from jecga._batch.repeats import awaited, noisy_repeats, with_repeats
from jecga._batch.result_builder import ResultBuilder
from jecga._batch.update import Update, stacked
from jecga._host.arrays import Indices
from jecga._host.calls.attempts import OutOfTime
from jecga._host.calls.evaluator import Evaluator
from jecga._host.calls.request import Request
from jecga._host.checks import Check, Checks
from jecga._host.exchange import Programs
from jecga._host.groups import Group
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
    builder: ResultBuilder,
    width: int | None,
    longest_segment: int,
    enter_last: Callable[[Update], Any],
) -> Generator[Update]:
    """Run the builder's unfinished runs, `width` at a time, and yield updates as they go.

    A run reports at least every `longest_segment` evaluations. If the batch is cut short, the last
    updates go to `enter_last`, since the calls have been paid for.
    """
    job, record, wanted = builder.job, builder.record, np.flatnonzero(~builder.finished)
    if job.problem.noise:
        record.spare_time_for_repeats()
    # Workers start while the steps compile.
    with contextlib.closing(Evaluator(caller_of(job.problem), record)) as evaluator:
        scheduler = _Scheduler(Programs(job), evaluator, longest_segment)
        try:
            yield from scheduler.run(builder.initial_states, wanted, width)
        except BaseException as error:
            last: dict[int, Update] = {}
            try:
                evaluator.abandon(error)
            finally:
                for group in scheduler.groups:
                    for update in group.last_reports():
                        enter_last(update)
                        last |= dict.fromkeys(update.rows.tolist(), update)
            if not isinstance(error, OutOfTime):
                raise
            if job.problem.noise and last:
                runs = {row: update.state(row) for row, update in last.items()}
                for update in _with_last_repeats(job, evaluator, runs):
                    enter_last(update)
        else:
            record.check_success()


class _Scheduler:
    """Steps each group as soon as its own requests are filled, and starts others as runs end."""

    def __init__(self, programs: Programs, evaluator: Evaluator, longest_segment: int) -> None:
        self.programs, self.evaluator, self.longest_segment = programs, evaluator, longest_segment
        self.checks = Checks(programs.job, evaluator)
        # Those under way, with when each last reported and its evaluations a run since then.
        self.groups: dict[Group, tuple[float, float]] = {}
        self.owners: dict[Request, Group] = {}

    def run(self, initial: InitialStates, waiting: Indices, width: int | None) -> Iterator[Update]:
        """Run the `waiting` rows among the seeds, at most `width` at a time, and yield updates."""
        width, lanes = self._sizes(len(waiting), width)
        listener = self.programs.job.listener
        while True:
            while waiting.size:
                free = min(lanes, width - sum(len(g.step.live - g.step.ended) for g in self.groups))
                # A further group must be worth its calls, which cost as much as a whole one's.
                if 2 * free < (min(lanes, width) if len(self.groups) * lanes >= width else 1):
                    break
                rows, waiting = waiting[:free], waiting[free:]
                group = Group(self.programs, initial, rows, lanes)
                self.groups[group] = time.perf_counter(), 0
                yield from self._go_on(group)
            if not self.groups:
                return
            ready = []
            for request in self.evaluator.collect():
                group = self.owners.pop(request)
                if isinstance(request, Check):
                    self.checks.judge(group, request)
                if listener:
                    listener(request.front)
                if self.owners.keys().isdisjoint(group.step.requests):
                    self.checks.review(group)
                    ready.append(group)
            for group in ready:
                group.tell()
                yield from self._go_on(group)

    def _sizes(self, runs: int, width: int | None) -> tuple[int, int]:
        """Return how many runs advance together, and how many lanes a group has."""
        programs, job, calling = self.programs, self.programs.job, self.evaluator.caller.calling
        if not (calling.batched or calling.pooled):
            return 1, 1  # outside counters rely on that order
        size = programs.packing.bytes
        remembered = job.remembers * min(job.budget, MOST_POINTS) * BYTES_PER_POINT
        width = min(
            runs, width or int(np.clip(_STATE_BYTES // (size + remembered), 1, _MOST_TOGETHER))
        )
        plain = calling.batched and not (programs.knows_values or job.functions[1])
        grouped = plain and width > 1 and _GROUP_LANES * size <= _GROUP_BYTES
        return width, _GROUP_LANES if grouped else 1

    def _go_on(self, group: Group) -> Iterator[Update]:
        """Place the requests of a group that has just stepped, and yield any update that is due."""
        self.checks.add(group)
        ended, (reported, count) = group.step.ended, self.groups[group]
        goes_on = ended != group.step.live
        if goes_on and group.looks_ahead:  # so that its calls under way count if we are stopped
            self._place(group)
        pause = _REPORT_SECONDS * max(1, len(self.groups) / _REPORTS_AT_ONCE)
        if ended or time.perf_counter() - reported > pause or count >= self.longest_segment:
            yield group.report()
            reported, count = time.perf_counter(), 0
        if not goes_on:
            del self.groups[group]
            return
        if not group.looks_ahead:
            self._place(group)
        self.groups[group] = reported, count + group.step.due / len(group.step.live)

    def _place(self, group: Group) -> None:
        """Hand the requests of the group's step to the evaluator."""
        group.ask()
        for request in group.step.requests:
            self.evaluator.place(request)
            self.owners[request] = group


def _with_last_repeats(job: Job, evaluator: Evaluator, runs: dict[int, Run]) -> Iterator[Update]:
    """Spend the spared time on repeats of noisy runs' best points, and yield each run's update.

    A resume goes on after those repeats, since they count.
    """
    rows, history = np.array([*runs]), stacked([run.history for run in runs.values()])
    spent, repeats = history.evaluations, stacked([run.repeats for run in runs.values()])
    evaluator.record.begin_repeats(dict(zip(runs, spent.tolist(), strict=True)))
    counts = awaited(history, repeats, noisy_repeats(spent), job.budget)
    # The runs take turns, so that each has some if the time runs out.
    _, lanes = np.nonzero(np.arange(counts.max())[:, None] < counts)
    request = Request(history.best_point[lanes], job.task.answer_shape, rows[lanes])
    with suppress(OutOfTime):
        evaluator.fill(request)
    for (row, run), count in zip(runs.items(), counts, strict=True):
        answers = request.values[request.called & (request.runs == row)]
        yield Update.of(row, with_repeats(run, answers) if count else run)
