"""What a batch knows of its calls: their time limit, their failures, and their journal."""

import collections
import dataclasses
import math
import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from jecga._host.arrays import PerRun
from jecga._host.calls.attempts import Outcome, OutOfTime
from jecga._host.calls.request import Request
from jecga._host.logs.journal import Entry, Journal
from jecga._host.logs.labels import as_text

_FIRST_FAILURES = 16  # at unrelated points, with no success: then the fault is not in the points
# Of a noisy batch's time, the repeats get so much, or else so many of its longest calls up to half.
_SPARED_SHARE, _SPARED_CALLS = 0.1, 3


@dataclasses.dataclass(eq=False)
class Call:
    """One evaluation, from when it gets its number until its request is filled."""

    request: Request  # the latest that has its point
    row: int
    number: int  # among its run's evaluations, from 1
    outcome: Outcome | None = None  # once it has ended, with its values as an array


class Record:
    """Numbers, counts and writes down the calls of a batch, and tells when its time is up."""

    def __init__(self, deadline: float = math.inf) -> None:
        self.deadline, self.journal = deadline, Journal()  # the first is by `time.time`
        self._begun: dict[int, int] = collections.Counter()  # calls, for each run
        self._seconds_to_share = self._longest_call = 0.0  # the first, with the repeats
        self._failures: collections.Counter[str] = collections.Counter()
        self._examples: dict[str, tuple[int, int, str]] = {}  # the earliest of each kind
        self._any_value, self._trusted, self._unrelated = False, False, 0
        self._first_error: Exception | None = None
        self._last_failed: Any = math.nan

    @property
    def is_written(self) -> bool:
        """Whether calls are written to a log or a journal."""
        return self.journal.is_written

    @property
    def out_of_time(self) -> bool:
        """Whether no more calls may begin, but for any repeats that time was spared for."""
        spared = max(_SPARED_SHARE * self._seconds_to_share, _SPARED_CALLS * self._longest_call)
        return self.deadline - time.time() < min(spared, self._seconds_to_share / 2)

    def check_time(self) -> None:
        """Raise OutOfTime if no more calls may begin."""
        if self.out_of_time:
            raise OutOfTime

    def spare_time_for_repeats(self) -> None:
        """Make the time run out early enough for the repeats that estimate a noisy value."""
        self._seconds_to_share = max(self.deadline - time.time(), 0)

    def begin_repeats(self, spent: dict[int, int]) -> None:
        """Release the spared time, for runs that have `spent` so many evaluations."""
        self._seconds_to_share, self._begun = 0, spent

    def resume(self, entries: Sequence[Entry], spent: PerRun, skips: bool, succeeded: bool) -> None:
        """Go on after a journal's entries, and stored runs that have `spent` so many evaluations.

        `succeeded` says that one of those has a value, and `skips` that failures are skipped.
        """
        self._any_value = self._trusted = succeeded or any(not entry.error for entry in entries)
        self._begun = dict(enumerate(spent.tolist()))
        for entry in self.journal.resume(entries, spent, skips):
            self._count(entry.run, entry.number, entry.error)

    def begin(self, request: Request, row: int) -> Call:
        """Return the call of a request's point, which has an outcome if the journal knows that."""
        self._begun[run := int(request.runs[row])] += 1
        call = Call(request, row, self._begun[run])
        if entry := self.journal.recalled(run, request.points[row]):
            error = RuntimeError(entry.error) if entry.error else None
            call.outcome = Outcome(entry.values.reshape(request.shape), 0, error)
            request.enter(row, call.outcome.returned, error)
        return call

    def end(self, call: Call, outcome: Outcome) -> None:
        """Count and write down a call that has just ended, with its values as an array."""
        call.outcome, run, error = outcome, int(call.request.runs[call.row]), outcome.error
        self._longest_call = max(self._longest_call, outcome.seconds)
        if text := "" if error is None else as_text(f"{type(error).__name__}: {error}"):
            self._count(run, call.number, text)
        point = call.request.points[call.row]
        self.journal.write(run, call.number, point, outcome.returned, outcome.seconds, text)

    def review(self, request: Request, row: int, worked: bool) -> None:
        """Hear of a call, in its run's order, and raise if all the first calls have failed.

        Only the first run can give up early, so that it does not matter which calls ended first.
        """
        self._any_value |= worked
        if self._trusted or request.runs[row]:
            return
        self._trusted = worked
        if error := request.errors.get(row):
            # A probe or a difference moves few variables, and tries nothing new.
            self._unrelated += np.mean((point := request.points[row]) != self._last_failed) > 0.5
            self._first_error, self._last_failed = self._first_error or error, point
            if self._unrelated >= _FIRST_FAILURES:
                self._any_value = False  # whatever later runs have found meanwhile
                self.check_success()

    def check_success(self) -> None:
        """Raise the first error that was skipped, if no call has given a value."""
        if self._first_error and not self._any_value:
            self._first_error.add_note(
                "jecga: all of the first calls failed, so on_error='skip' gave up, and this is the "
                "first error. If only some points can work, give one of them as a starting point."
            )
            raise self._first_error

    def described(self) -> dict[str, Any]:
        """Return for a result's `info` how many failures each kind has, and its first message."""
        counts = dict(sorted(self._failures.items(), key=lambda item: (-item[1], item[0])))
        examples = {kind: self._examples[kind][2] for kind in counts}
        return {"failures": counts, "first_failures": examples} if counts else {}

    def _count(self, run: int, number: int, text: str) -> None:
        """Count a failure, whose text begins with the name of its kind."""
        kind, _, message = text.partition(":")
        self._failures[kind] += 1
        example = run, number, message.strip()
        self._examples[kind] = min(self._examples.get(kind, example), example)
