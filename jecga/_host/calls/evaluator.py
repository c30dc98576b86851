"""Calling a Python objective for requests of points, with an exact account of every call made."""

import collections
import contextlib
import math
import operator
import queue
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Future, ThreadPoolExecutor, as_completed
from contextlib import suppress
from typing import Any

import numpy as np

from jecga._checks import InputError
from jecga._host.arrays import Point
from jecga._host.calls.attempts import Attempt, Outcome, OutOfTime
from jecga._host.calls.calling import Caller
from jecga._host.calls.forks import guarded
from jecga._host.calls.record import Call, Record
from jecga._host.calls.request import Request
from jecga._user.values import host_values

_POLL_SECONDS = 0.5  # on Windows, only a timeout lets Ctrl-C into a wait


class Evaluator:
    """Takes requests and hands them back filled, by calls in this process or on a pool.

    A pool gets every point at once, so no request waits for another. The evaluator must be closed.
    """

    def __init__(self, caller: Caller, record: Record, most_workers: float = math.inf) -> None:
        self.caller, self.record, self._stack = caller, record, contextlib.ExitStack()
        # Recording takes a few microseconds a call, and an executor's workers need jecga for it.
        self._recorded = caller.calling.skips or record.is_written or record.deadline < math.inf
        deadline = record.deadline if self._recorded else None
        self._submit = self._stack.enter_context(_submitter(caller, deadline, most_workers))
        self.close = self._stack.close  # it ends any workers
        self._forget_requests()

    def place(self, request: Request) -> None:
        """Accept a request. On a pool its calls begin now, and here they wait for `collect`."""
        if not self._submit or request.function:
            # On a pool all calls have numbers. Here only recorded ones, but for the journal's.
            rows = range(request.needed if self._recorded or self._submit else 0)
            calls = (self.record.begin(request, row) for row in rows)
            self._waiting[request] = [call for call in calls if not call.outcome]
            return
        later = []
        for row, (point, run) in enumerate(zip(request.points, request.runs.tolist(), strict=True)):
            if begun := self._ahead.get(key := (run, point.tobytes())):
                call = begun.pop(0)
                call.request, call.row = request, row
                if call.outcome:
                    request.enter(row, call.outcome.returned, call.outcome.error)
                if not begun:
                    del self._ahead[key]
            elif not (call := self.record.begin(request, row)).outcome:
                self._under_way[future := self._submit(point.astype(float), run)] = call
                future.add_done_callback(self._done.put)
            if row >= request.needed:
                later.append((key, call))
        for key, call in later:
            self._ahead[key].append(call)
        if not request.missing:
            self._filled.append(request)

    def collect(self) -> list[Request]:
        """Work until at least one request is filled, and return those. If it raises, `abandon`."""
        if self._waiting:
            return self._call_together() if self.caller.calling.batched else self._call_singly()
        self.record.check_time()
        while not (self._filled and self._done.empty()):
            future = None
            with suppress(queue.Empty):
                future = self._done.get(timeout=_POLL_SECONDS)
            if future:
                self._receive(future)
            self.record.check_time()
        return [self._filled.pop(0)]

    def fill(self, request: Request) -> Request:
        """Evaluate one request while no other is placed, and return it."""
        try:
            self.place(request)
            return self.collect()[0]
        except BaseException as error:
            self.abandon(error)
            raise

    def abandon(self, error: BaseException) -> None:
        """Drop all requests after an error, and count the calls under way.

        Their values are waited for, unless the error is Ctrl-C.
        """
        calls, wait = self._under_way, not isinstance(error, KeyboardInterrupt)
        # Late calls refuse to begin by themselves, and Dask would cancel those under way too.
        late = wait and time.time() > self.record.deadline
        begun = {future for future in reversed(calls) if late or not future.cancel()}
        for future in begun:
            calls[future].request.called[calls[future].row] = True
        with suppress(TimeoutError):  # they are entered as they end, so that a kill loses none
            for future in as_completed(begun, None if wait else 0):
                with suppress(Exception):  # the first error is the one to report
                    self._receive(future)
        # A pool that breaks fails all that it held, and only its oldest call need have begun.
        for future in [*filter(_broke_with_its_pool, calls)][1:]:
            calls[future].request.called[calls[future].row] = False
        self._forget_requests()

    def _forget_requests(self) -> None:
        """Begin again with no requests and no calls."""
        self._waiting: dict[Request, list[Call]] = {}  # for calls in this process
        self._filled: list[Request] = []
        self._under_way: dict[Future[Any], Call] = {}
        self._done: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
        # Calls that were begun for a later request, by their run and point.
        self._ahead: dict[Any, list[Call]] = collections.defaultdict(list)

    def _call_singly(self) -> list[Request]:
        """Fill the oldest waiting request by a call for each point, and return it in a list."""
        request, args_for = next(iter(self._waiting)), self.caller.args_for
        function, runs = request.function or self.caller.objective, request.runs.tolist()
        for call in self._waiting.pop(request):
            self.record.check_time()
            request.called[call.row] = True  # also if Ctrl-C ends it
            point = request.points[call.row].astype(float)
            self._enter(call, Attempt(function)(point, *args_for(runs[call.row])))
        for row, point in enumerate(request.points if request.missing else ()):
            request.called[row] = True
            value = function(point.astype(float), *args_for(runs[row]))
            is_float = isinstance(value, float)
            request.values[row] = value if is_float else host_values(value, 1, request.shape)[0]
        request.missing = 0
        return [request]

    def _call_together(self) -> list[Request]:
        """Fill by one call the waiting requests of all searches, or of like checks; return them."""
        self.record.check_time()
        oldest, kind = next(iter(self._waiting)), operator.attrgetter("function", "repeats")
        rows = {each: ~each.called for each in self._waiting if kind(each) == kind(oldest)}
        points = np.concatenate([each.points[own] for each, own in rows.items()], dtype=float)
        values, began = points, time.perf_counter()
        if count := len(points):
            args = self.caller.args_for(np.concatenate([r.runs[own] for r, own in rows.items()]))
            for request in rows:
                request.called[:] = True
            function = oldest.function or self.caller.objective
            values = host_values(function(points, *args), count, oldest.shape)
        seconds = time.perf_counter() - began
        for request, own in rows.items():
            if size := np.count_nonzero(own):
                request.values[own], values = values[:size], values[size:]
            request.missing = 0
            for call in self._waiting.pop(request):
                self.record.end(call, Outcome(request.values[call.row], seconds / count))
        return [*rows]

    def _receive(self, future: Future[Any]) -> None:
        """Enter a call that has ended on the pool, and raise its error unless that is skipped."""
        call = self._under_way[future]
        request, row = call.request, call.row
        request.called[row] = not future.cancelled()
        outcome = Outcome.of(future.result())
        del self._under_way[future]
        if isinstance(outcome.error, OutOfTime):
            request.called[row] = False
            raise OutOfTime
        self._enter(call, outcome, self.caller.calling.on_answer)
        if row < request.needed and not request.missing:
            self._filled.append(request)

    def _enter(self, call: Call, outcome: Outcome, listener: Any = None) -> None:
        """Record an ended call and enter its values. Raise its error unless that is skipped."""
        shape, error = call.request.shape, outcome.error
        values = np.full(shape, np.nan)
        if error is None:
            try:
                values = host_values(outcome.returned, 1, shape)[0]
            except InputError as refusal:
                error = refusal
        self.record.end(call, Outcome(values, outcome.seconds, error))
        if listener:
            listener(values, error)
        if error is not None and not self.caller.calling.skips:
            raise error
        call.request.enter(call.row, values, error)


@contextlib.contextmanager
def _submitter(
    caller: Caller, deadline: float | None, most_workers: float
) -> Iterator[Callable[[Point, int], Future[Any]] | None]:
    """Give a function that submits a point and its run to the caller's pool, if there is one.

    Futures give an `Outcome`, or with an executor and no `deadline` the bare value. Leaving the
    block ends any workers of ours.
    """
    objective, args, calling, data = caller
    if (executor := calling.executor) is not None:
        function = guarded(objective, executor)
        attempt: Any = Attempt(function, deadline) if deadline else function
        yield lambda point, run: executor.submit(attempt, point, *caller.args_for(run))
    elif count := int(min(calling.workers, most_workers)):
        from jecga._host.workers.pool import Workers  # it needs packages that nothing else does

        attempt = Attempt(objective, deadline or math.inf)
        workers = Workers(attempt, data.shared if data else args, count, calling.timeout)
        # The workers are closed first, which frees any thread that waits for one.
        with ThreadPoolExecutor(count, "jecga-worker") as threads, contextlib.closing(workers):
            yield lambda point, run: threads.submit(workers.call, point, data and data.args(run))
    else:
        yield None


def filled_request(caller: Caller, *arguments: Any) -> Request:
    """Evaluate the points of `Request(*arguments)` outside any run, and return that request."""
    request = Request(*arguments)
    with contextlib.closing(Evaluator(caller, Record(), len(request.points))) as evaluator:
        return evaluator.fill(request)


def first_answer(caller: Caller, points: Sequence[Point]) -> tuple[Point, Any]:
    """Call a function where a run's calls are made, and return a point with what it gave there.

    That is the first of the `points`, or if failures are skipped, the first at which it works.
    """
    with _submitter(caller, None, 1) as submit:

        def answer(point: Point) -> Any:
            if submit:
                return Outcome.of(submit(point, 0).result()).result()
            return caller.objective(point, *caller.args)

        for point in points if caller.calling.skips else ():
            with suppress(Exception):
                return point, answer(point)
        return points[0], answer(points[0])


def _broke_with_its_pool(future: Future[Any]) -> bool:
    """Tell whether a future has failed because its executor broke."""
    ended = future.done() and not future.cancelled()
    return ended and isinstance(future.exception(), BrokenExecutor)
