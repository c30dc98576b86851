"""Calling a Python objective for orders of points, with an exact account of every call made."""

import collections
import contextlib
import dataclasses
import queue
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Future, ThreadPoolExecutor
from typing import Any

import numpy as np
from jaxtyping import Float

from jecga._checks import InputError
from jecga._host.calls.attempts import Attempt, Outcome
from jecga._host.calls.calling import Caller
from jecga._host.calls.forks import guarded
from jecga._host.calls.record import Answer, OutOfTime, Record
from jecga._host.calls.request import Request
from jecga._user.values import host_values

Submit = Callable[[Float[np.ndarray, "..."], int], Future[Any]]


@dataclasses.dataclass(eq=False)
class _Call:
    order: Request  # the latest that has its point
    row: int
    answer: Answer | None


class Evaluator:
    """Takes orders and hands them back filled, by calls in this process or on a pool.

    A pool gets every point at once, so no order waits for another. The evaluator must be closed.
    """

    def __init__(self, caller: Caller, record: Record, most_workers: int | None = None) -> None:
        self.caller, self.record, self._stack = caller, record, contextlib.ExitStack()
        calling = caller.calling
        # A record takes a few microseconds a call, and an executor's workers need jecga for it.
        self._plain = not (calling.skips or record.is_written or record.deadline < np.inf)
        self._submit: Submit | None = None
        if calling.pooled:
            deadline = None if self._plain else record.deadline
            self._submit = self._stack.enter_context(submitter(caller, deadline, most_workers))
        self._forget_orders()

    def place(self, order: Request) -> None:
        """Accept an order. On a pool its calls begin now, and here they wait for `collect`."""
        submit = self._submit if order.function is None else None
        if submit is None:
            self._waiting.append(order)
            if self._plain:
                return
        later = []
        for row, (point, run) in enumerate(zip(order.points, order.runs.tolist(), strict=True)):
            key = run, point.tobytes()
            if submit and (begun := self._ahead.get(key)):
                call = begun.pop(0)
                if not begun:
                    del self._ahead[key]
                order.numbers[row], call.order, call.row = call.order.numbers[call.row], order, row
            else:
                call = _Call(order, row, self.record.begin(order, row))
                if submit and call.answer is None:
                    self._under_way[future := submit(point.astype(float), run)] = call
                    future.add_done_callback(self._done.put)
            if call.answer is not None:
                order.enter(row, *call.answer)
            if row >= order.needed:
                later.append((key, call))
        for key, call in later:
            self._ahead[key].append(call)
        if submit and not order.missing:
            self._filled.append(order)

    def collect(self) -> list[Request]:
        """Work until at least one order is filled, and return those. If it raises, `abandon`."""
        if self._waiting:
            return self._call_together() if self.caller.calling.batched else self._call_singly()
        self.record.check_time()
        while not (self._filled and self._done.empty()):
            with contextlib.suppress(queue.Empty):  # on Windows, only a timeout lets Ctrl-C in
                self._check(self._receive(self._done.get(timeout=0.5)))
            self.record.check_time()
        return [self._filled.pop(0)]

    def fill(self, order: Request) -> Request:
        """Evaluate one order while no other is placed, and return it."""
        try:
            self.place(order)
            self.collect()
        except BaseException as error:
            self.abandon(wait=not isinstance(error, KeyboardInterrupt))
            raise
        return order

    def abandon(self, wait: bool) -> None:
        """Drop all orders. Calls under way count, whether or not their values are waited for."""
        # Late calls refuse to begin by themselves, and Dask would cancel those under way too.
        late, calls = wait and time.time() > self.record.deadline, self._under_way
        begun = {future for future in reversed(calls) if late or not future.cancel()}
        for future in begun:
            calls[future].order.called[calls[future].row] = True
        ended = [future for future in begun if future.done()]
        while ended or (wait and begun):  # as they end, so that a kill meanwhile loses none
            with contextlib.suppress(Exception):  # the first error is the one to report
                begun.remove(future := ended.pop() if ended else self._done.get(timeout=0.5))
                self._receive(future)
        # A pool that breaks fails all that it held, and only its oldest call need have begun.
        for future in [future for future in calls if _broke_with_its_pool(future)][1:]:
            calls[future].order.called[calls[future].row] = False
        self._forget_orders()

    def close(self) -> None:
        """End any workers."""
        self._stack.close()

    def _forget_orders(self) -> None:
        self._waiting: list[Request] = []  # for calls in this process
        self._filled: list[Request] = []
        self._under_way: dict[Future[Any], _Call] = {}
        self._done: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
        # Calls that were begun for a later order, by their run and point.
        self._ahead: dict[tuple[int, bytes], list[_Call]] = collections.defaultdict(list)

    def _call_singly(self) -> list[Request]:
        order, args_for = self._waiting.pop(0), self.caller.args_for
        function = order.function or self.caller.objective
        for row, (point, run) in enumerate(zip(order.points, order.runs.tolist(), strict=True)):
            argument, args = point.astype(float), args_for(run)
            if self._plain:
                order.called[row] = True
                value = function(argument, *args)
                is_float = isinstance(value, float)
                order.values[row] = value if is_float else host_values(value, 1, order.shape)[0]
            elif not order.called[row]:
                self.record.check_time()
                order.called[row] = True  # also if Ctrl-C ends it
                self._check(self._enter(order, row, Attempt(function)(argument, *args)))
        order.missing = 0
        return [order]

    def _call_together(self) -> list[Request]:
        """Make one call for the points of all the searches' orders, or of like repeats."""
        self.record.check_time()
        own, _ = kind = self._waiting[0].function, self._waiting[0].repeats
        orders = [order for order in self._waiting if (order.function, order.repeats) == kind]
        self._waiting = [order for order in self._waiting if order not in orders]
        wanted: list[tuple[Request, Any]] = [
            (order, slice(None) if self._plain else ~order.called) for order in orders
        ]
        points = np.concatenate([order.points[rows] for order, rows in wanted], dtype=float)
        if count := len(points):
            args = self.caller.args_for(np.concatenate([o.runs[rows] for o, rows in wanted]))
            for order in orders:
                order.called[:] = True
            began = time.perf_counter()
            returned = (own or self.caller.objective)(points, *args)
            values = host_values(returned, count, orders[0].shape)
            seconds = (time.perf_counter() - began) / count
            for order, rows in wanted:
                size = len(order.runs[rows])
                order.values[rows], values = values[:size], values[size:]
                for row in () if self._plain else np.flatnonzero(rows).tolist():
                    self.record.note(order, row, Answer(order.values[row], None), seconds)
        for order in orders:
            order.missing = 0
        return orders

    def _receive(self, future: Future[Any]) -> Answer:
        call = self._under_way[future]
        order, row, calling = call.order, call.row, self.caller.calling
        order.called[row] = not future.cancelled()
        bare = self._plain and calling.executor is not None
        outcome = Outcome(future.result(), 0) if bare else future.result()
        del self._under_way[future]
        call.answer = self._enter(order, row, outcome)
        if calling.on_answer is not None:
            calling.on_answer(*call.answer)
        if row < order.needed and not order.missing:
            self._filled.append(order)
        return call.answer

    def _enter(self, order: Request, row: int, outcome: Outcome | None) -> Answer:
        if outcome is None:
            order.called[row] = False
            raise OutOfTime
        values, error = np.full(order.shape, np.nan), outcome.error
        if error is None:
            try:
                values = host_values(outcome.returned, 1, order.shape)[0]
            except InputError as refusal:
                error = refusal
        self.record.note(order, row, answer := Answer(values, error), outcome.seconds)
        if error is None or self.caller.calling.skips:
            order.enter(row, *answer)
        return answer

    def _check(self, answer: Answer) -> None:
        if answer.error is not None and not self.caller.calling.skips:
            raise answer.error


@contextlib.contextmanager
def submitter(caller: Caller, deadline: float | None, most_workers: int | None) -> Iterator[Submit]:
    """Give a function that submits a point and its run. Leaving the block ends any workers of ours.

    Futures give an `Attempt`'s outcome. With an executor and no `deadline`, they give the value.
    """
    calling, data = caller.calling, caller.data
    if (executor := calling.executor) is not None:
        function = guarded(caller.objective, executor)
        attempt: Any = function if deadline is None else Attempt(function, deadline)
        yield lambda point, run: executor.submit(attempt, point, *caller.args_for(run))
        return
    from jecga._host.workers.pool import Workers  # it needs packages that nothing else does

    count = min(calling.workers, most_workers or calling.workers)
    shared = caller.args if data is None else data.shared
    workers = Workers(Attempt(caller.objective, deadline or np.inf), shared, count, calling.timeout)
    # The workers are closed first, which frees any thread that waits for one.
    with ThreadPoolExecutor(count, "jecga-worker") as threads, contextlib.closing(workers):
        yield lambda point, run: threads.submit(workers.call, point, data and data.args(run))


def filled_request(caller: Caller, *arguments: Any) -> Request:
    """Evaluate the points of `Order(*arguments)` outside any run."""
    order = Request(*arguments)
    with contextlib.closing(Evaluator(caller, Record(), len(order.points))) as evaluator:
        return evaluator.fill(order)


def first_answer(
    caller: Caller, points: Sequence[Float[np.ndarray, "..."]]
) -> tuple[Float[np.ndarray, "..."], Any]:
    """Call a function where a run's calls are made, and return a point with what it gave there.

    That is the first of the `points`, or if failures are skipped, the first at which it works.
    """
    calling = caller.calling
    with submitter(caller, None, 1) if calling.pooled else contextlib.nullcontext() as submit:

        def answer(point: Float[np.ndarray, "..."]) -> Any:
            if submit is None:
                return caller.objective(point, *caller.args)
            returned = submit(point, 0).result()
            return returned.result() if calling.executor is None else returned

        for point in points if calling.skips else ():
            with contextlib.suppress(Exception):
                return point, answer(point)
        return points[0], answer(points[0])


def _broke_with_its_pool(future: Future[Any]) -> bool:
    ended = future.done() and not future.cancelled()
    return ended and isinstance(future.exception(), BrokenExecutor)
