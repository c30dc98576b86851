"""What a batch knows of its calls: their time limit, their failures, and their journal."""

import collections
import math
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jecga._host.calls.request import Request
from jecga._host.logs.journal import Entry, Journal
from jecga._host.logs.labels import as_text

_FIRST_FAILURES = 16  # at unrelated points, with no success: then the fault is not in the points
# Of a noisy batch's time, the repeats get so much, or else so many of its longest calls up to half.
_SPARED_SHARE, _SPARED_CALLS = 0.1, 3


class OutOfTime(Exception):
    """No more calls may begin."""


class Answer(NamedTuple):
    values: Float[np.ndarray, "..."]
    error: Exception | None


class Record:
    def __init__(self, deadline: float = math.inf) -> None:
        self.deadline = deadline  # by `time.time`
        self.journal = Journal()
        self.begun: collections.Counter[int] = collections.Counter()  # calls, for each run
        self.seconds_to_share = self._longest_call = 0.0  # the first, with a noisy batch's repeats
        self._failures: collections.Counter[str] = collections.Counter()
        self._examples: dict[str, tuple[int, int, str]] = {}  # the earliest of each kind
        self._any_value, self._trusted, self._unrelated = False, False, 0
        self._first_error: Exception | None = None
        self._last_failed: Any = math.nan

    @property
    def is_written(self) -> bool:
        return self.journal.is_written

    @property
    def out_of_time(self) -> bool:
        """Whether no more calls may begin, but for any repeats that time was spared for."""
        spared = max(_SPARED_SHARE * self.seconds_to_share, _SPARED_CALLS * self._longest_call)
        return time.time() > self.deadline - min(spared, self.seconds_to_share / 2)

    def check_time(self) -> None:
        if self.deadline < math.inf and self.out_of_time:
            raise OutOfTime

    def resume(
        self, entries: Sequence[Entry], spent: Int[np.ndarray, " R"], skips: bool, succeeded: bool
    ) -> None:
        """For runs whose stored states have `spent` so many evaluations, and `succeeded` or not."""
        self._any_value = self._trusted = succeeded or any(not entry.error for entry in entries)
        self.begun.update(dict(enumerate(spent.tolist())))
        for entry in self.journal.resume(entries, spent, skips):
            self._count(entry.run, entry.number, entry.error)

    def begin(self, order: Request, row: int) -> Answer | None:
        """Give a call its number, and return its answer if the journal has that already."""
        self.begun[run := int(order.runs[row])] += 1
        order.numbers[row] = self.begun[run]
        if (entry := self.journal.recalled(run, order.points[row])) is None:
            return None
        error = RuntimeError(entry.error) if entry.error else None
        return Answer(entry.values.reshape(order.shape), error)

    def note(self, order: Request, row: int, answer: Answer, seconds: float) -> None:
        """As soon as a call has ended."""
        run, error = int(order.runs[row]), answer.error
        number, self._longest_call = order.numbers[row], max(self._longest_call, seconds)
        text = "" if error is None else as_text(f"{type(error).__name__}: {error}")
        if text:
            self._count(run, number, text)
        self._any_value = self._any_value or bool(np.isfinite(np.ravel(answer.values)[0]))
        self.journal.write(run, number, order.points[row], answer.values, seconds, text)

    def review(self, order: Request) -> None:
        """Of the first run's filled orders, so that it does not matter which calls ended first."""
        for row in range(order.needed):
            if self._trusted or order.runs[row]:
                return
            if row in order.errors:
                # A probe or a difference moves few variables, and tries nothing new.
                self._unrelated += np.mean(order.points[row] != self._last_failed) > 0.5
                self._first_error = self._first_error or order.errors[row]
                self._last_failed = order.points[row]
            self._trusted = bool(np.isfinite(np.ravel(order.values[row])[0]))
            if self._unrelated >= _FIRST_FAILURES:
                self._give_up()

    def check_success(self) -> None:
        """At the end of a batch that was too short for `review` to give up."""
        if not self._any_value:
            self._give_up()

    def _give_up(self) -> None:
        if self._first_error is not None:
            self._first_error.add_note(
                "jecga: all of the first calls failed, so on_error='skip' gave up, and this is the "
                "first error. If only some points can work, give one of them as a starting point."
            )
            raise self._first_error

    def described(self) -> dict[str, Any]:
        """For a result's `info`."""
        if not self._failures:
            return {}
        kinds = sorted(self._failures, key=lambda kind: (-self._failures[kind], kind))
        return {
            "failures": {kind: self._failures[kind] for kind in kinds},
            "first_failures": {kind: self._examples[kind][2] for kind in kinds},
        }

    def _count(self, run: int, number: int, text: str) -> None:
        kind, _, message = text.partition(":")
        self._failures[kind] += 1
        example = run, number, message.strip()
        self._examples[kind] = min(self._examples.get(kind, example), example)
