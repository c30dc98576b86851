"""Runs of a Python objective that share each compiled call, as the host holds them between two."""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jecga._batch.initial_states import InitialStates
from jecga._batch.repeats import Repeats
from jecga._batch.update import Update
from jecga._host.arrays import Indices, Mask, Points
from jecga._host.calls.request import Request
from jecga._host.exchange import FINISHED, UNASKED, Buffers, Programs
from jecga._host.known_values import KnownValues
from jecga._host.repairs import Repairs
from jecga._kernels.packing import Packed
from jecga._run.engine import Run
from jecga._user.python_problem import calling_of

_NONE = np.zeros(0, int)


class Step(NamedTuple):
    """What a group is waiting for. It is replaced whole, so that Ctrl-C finds it consistent."""

    told: Packed  # the states between two steps, as they are reported and stored
    asked: Packed
    buffers: Buffers
    over: set[int]  # lanes whose search has finished, and whose end has not been reported
    live: set[int]  # those, and the lanes that are still searching
    repeats: Float[np.ndarray, "W 5"]  # see `Repeats`
    known: KnownValues | None
    checks: dict[int, Any] = {}  # noqa: RUF012  # the `Check` of each lane that has one
    passed: int = 0  # so many of those have been judged
    # The others are set by `Group.ask`.
    request: Request = Request(_NONE)
    places: tuple[Indices, ...] = ()  # each point's lane, and its row in that lane's buffer
    points: Points = _NONE  # after any repair
    due: int = 0  # so many of them are this step's
    new: Any = slice(None)  # which of them are in the request
    keys: Any = None  # of the points, among the known values
    feasible: Mask | None = None  # whether the repair has worked

    @property
    def ended(self) -> set[int]:
        """The lanes that need no more calls."""
        return self.over - self.checks.keys()

    @property
    def requests(self) -> list[Request]:
        """The checks, and then the search's own request."""
        return [*self.checks.values(), self.request]


class Group:
    """Alternates `ask`, which makes a step's request, and `tell`, which takes its values.

    It has several `lanes` only for a batched objective with no repair and no known values.

    With `parallel`, a proposal is a queue of which a step takes only the front. If there is a pool,
    a run *looks ahead*: it also requests the points behind that, so that their calls begin early.
    """

    step: Step

    def __init__(
        self, programs: Programs, initial: InitialStates, rows: Indices, lanes: int
    ) -> None:
        """Start or resume the runs at these `rows` among the seeds."""
        self.programs, self.rows, self.job = programs, rows, (job := programs.job)
        self.remembers, self.phases = job.remembers, job.stepped.phases()
        self.dim, self.shape = job.problem.dim, job.task.answer_shape
        self.columns, size = math.prod(self.shape), max(phase.rows for phase in self.phases)
        self.row, self.stride = np.arange(size), self.phases[0].stride
        self.queued = size if self.stride else 0  # points whose calls may begin ahead
        self.looks_ahead = calling_of(job.problem).pooled and self.queued
        padded = np.resize(rows, lanes).tolist()
        self.repairs = job.functions[1] and Repairs(job, padded[0], size, self.stride or size)
        self.age = self.last_checked = 0  # in steps since it was started or resumed
        self.failures = 0  # of calls in a row, if they are skipped
        self.doubted = False  # its check is to be made again
        known = initial.cache(padded[0], job, programs.inputs) if programs.knows_values else None
        shape = lanes, size + 1, self.dim + self.columns + bool(known)
        buffers = np.full(shape, FINISHED, job.precision)
        buffers[: len(rows)] = UNASKED
        repeats = np.array([*map(initial.repeats, padded)], float)
        asked = programs.first_states(initial, padded)
        self._exchange(asked, buffers, {*range(len(rows))}, repeats, known)

    def states(self) -> Run:
        """Return the runs as they were last told, in NumPy arrays with an axis of lanes."""
        return self.programs.unpack(self.step.told)

    def ask(self) -> None:
        """Give the step its request, for those of its points that have no known value."""
        step, job, known, inputs = self.step, self.job, self.step.known, self.programs.inputs
        first, stop = step.buffers[:, -1, :1], step.buffers[:, -1, 1:2]
        places = np.nonzero((first <= self.row) & (self.row < stop))
        due, circling, feasible = len(places[0]), known and known.circling, None
        if self.looks_ahead and due and not circling:
            runs = self.states()
            if self.phases[runs.state.phase[0]].stride:
                places = np.nonzero([self.row < job.task.budget - runs.history.evaluations])
        points = step.buffers[..., : self.dim][places]
        if known and circling:
            points = known.renewed(points, inputs, bool(self.repairs))
        if self.repairs:
            points, feasible = self.repairs.applied(points, due, self.age, self.states)
        new, needed, keys = step.new, due, None
        if known:
            keys = inputs.keys(points)
            # Under noise, later looks at a point must be fresh ones.
            if not job.problem.noise or known.paid + known.free < job.task.given:
                new = known.lacking(keys, self.remembers)
                needed = int(np.sum(new < due))
        request = Request(points[new], self.shape, self.rows[places[0][new]], needed)
        self.step = step._replace(
            request=request,
            places=places,
            points=points,
            due=due,
            new=new,
            keys=keys,
            feasible=feasible,
        )

    def tell(self, broken: bool = False) -> None:
        """Step the runs with the values of their request, and charge them for any checks.

        A `broken` step is told of just the calls that were made, whichever step they were for.
        """
        step, dim, end = self.step, self.dim, self.dim + self.columns
        request, known, asked, buffers = step.request, step.known, step.asked, step.buffers.copy()
        values = request.values.reshape(-1, self.columns)
        chosen: Any = slice(step.due)
        lanes, rows = step.places
        if broken:  # the calls that were made close ranks
            chosen = np.arange(len(lanes))[step.new][request.called]
            lanes, values, first = lanes[chosen], values[request.called], buffers[:, -1, 0]
            rows = first[lanes].astype(int) + np.arange(len(lanes)) - np.searchsorted(lanes, lanes)
            buffers[:, -1, 1] = first + np.bincount(lanes, minlength=len(buffers))
            buffers[:, :-1, end:] = 1
        elif known:
            paid = np.arange(len(lanes))[step.new][: request.needed]
            values, known = known.answered(step.keys[chosen], paid, values, self.remembers)
            buffers[0, rows[paid], -1], buffers[0, -1, -1] = (
                1,
                known.exhausted(self.programs.inputs),
            )
        told = np.concatenate([points := step.points[chosen], values[: len(points)]], axis=1)
        if step.feasible is not None:  # such a point must not be the best
            told[~step.feasible[chosen], dim:] = np.nan
        buffers[lanes[: len(told)], rows[: len(told)], :end] = told
        self.age += 1
        if step.checks:
            calls = {lane: check.called.sum() for lane, check in step.checks.items()}
            asked, self.last_checked = self.programs.charged(asked, calls), self.age
        self._exchange(asked, buffers, step.live - step.ended, step.repeats, known)

    def report(self, broken: bool = False) -> Update:
        """Return the update of the runs' last states. A resume never starts from a `broken` one."""
        step, lanes = self.step, np.array(sorted(self.step.live), int)
        # A resume is to come before an outage, and to number the calls of a queue as they were.
        queue_steps = self.queued // self.stride + 1 if self.looks_ahead else -1
        unsettled = self.failures > 0 or self.age - self.last_checked <= queue_steps
        broken |= unsettled and not step.ended
        runs = self.states()._replace(repeats=Repeats(*step.repeats.T))
        return Update(self.rows[lanes], lanes, runs, broken, step.known)

    def last_reports(self) -> list[Update]:
        """Return the updates of a group that is cut short: before its step's calls, and after."""
        step, request, updates = self.step, self.step.request, [self.report()]
        if any(each.called.any() for each in step.requests):
            partial = request.missing or request.called[request.needed :].any()
            # A check may be what has raised, and failures may be the start of an outage.
            broken = bool(partial or request.errors or step.passed < len(step.checks))
            self.tell(broken)
            updates.append(self.report(broken))
        return updates

    def _exchange(self, asked: Packed, buffers: Buffers, live: set[int], *kept: Any) -> None:
        """Make the compiled call, and begin the next step with the `kept` repeats and values."""
        told, asked, buffers = self.programs.exchange(asked, buffers)
        firsts = buffers[:, -1, 0].tolist()
        over = {lane for lane in live if firsts[lane] == FINISHED}
        self.step = Step(told, asked, buffers, over, live, *kept)
