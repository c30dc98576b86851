"""A group of runs of a Python objective, as the host holds it between two compiled calls."""

import contextlib
import functools
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jecga._batch.cache.folder import keeping_compiled, trace_folder
from jecga._batch.devices import host_device
from jecga._batch.initial_states import InitialStates
from jecga._batch.job import Job
from jecga._batch.programs import compiling
from jecga._batch.repeats import Repeats
from jecga._batch.update import EMPTY, Update, lane_of, stacked
from jecga._host.calls.calling import OwnCall
from jecga._host.calls.request import Request
from jecga._host.exchange import (
    EXHAUSTED,
    FINISHED,
    UNASKED,
    Exchanged,
    Shapes,
    exchange,
)
from jecga._host.known_values import DistinctInputs, KnownValues, Recall
from jecga._host.repairs import Repairs
from jecga._kernels.packing import Packed
from jecga._run.engine import Run
from jecga._user.problem import definition
from jecga._user.python_problem import calling_of


class Group(NamedTuple):
    """Runs that wait for one order. It is replaced whole, so that Ctrl-C finds it consistent."""

    rows: Int[np.ndarray, " W"]  # each lane's position among the seeds, or EMPTY
    told: Packed  # between two steps, as they are reported and stored
    asked: Packed
    buffers: Float[np.ndarray, "W N+1 C"]
    finished: list[int]  # lanes, empty ones included
    longest: int  # the most points that one lane asks for
    places: tuple[Int[np.ndarray, " n"], ...]  # each ordered point's lane, and row in its buffer
    order: Request
    repeats: Float[np.ndarray, "W 5"]  # see `Repeats`
    caches: tuple[KnownValues, ...]  # for each lane, if runs know any values
    age: int = 0  # steps since a run was seated
    since_check: int = 0  # steps since a run was seated or checked
    failures: int = 0  # calls in a row, if they are skipped; the group then has one lane
    doubted: tuple[int, ...] = ()  # lanes whose check is to be made again
    check: Request | None = None  # repeats of best points, which the search is not told of
    checked: Int[np.ndarray, " m"] = np.zeros(0, int)  # the lane of each
    own: OwnCall | None = None  # how they are called, if not as the search calls
    passed: bool = False  # the check has been judged, and the search may go on
    feasible: Bool[np.ndarray, " n"] | None = None  # after a repair
    recall: Recall | None = None

    @property
    def has_ended_runs(self) -> bool:
        return len(self.finished) > self.rows.tolist().count(EMPTY)

    @property
    def orders(self) -> tuple[Request, ...]:
        return (self.order,) if self.check is None else (self.check, self.order)

    @property
    def due(self) -> int:
        """How many of the `places` are this step's. Any others are those of later steps."""
        lanes, rows = self.places
        return int(np.sum(rows < self.buffers[lanes, -1, 1]))

    @property
    def front(self) -> "Group":
        """Without the points of later steps."""
        due = slice(self.due)
        return self._replace(
            places=tuple(column[due] for column in self.places),
            order=self.order.front,
            feasible=None if self.feasible is None else self.feasible[due],
            recall=self.recall and self.recall.front(self.due),
        )


class Stepper:
    """Makes each group from the one before."""

    def __init__(self, job: Job, initial_states: InitialStates) -> None:
        self.initial_states = initial_states
        self.job, self.device, self.answer = job, host_device(), job.task.answer_shape
        with job.scope():
            self.shapes = Shapes.of(job.stepped, job.task)
            shared = job.stepped, job.task
            self.shared, self.packed = jax.device_put(
                (shared, self.shapes.job.pack(shared)), self.device
            )
        self.row = np.arange(max(phase.rows for phase in job.stepped.phases()))
        self.start: Any = None
        self.exchange: Any = None
        compiling.compiler_options(job.unoptimized)  # it compiles, which JAX's cache need not see
        box, _, self.repair, naming, _ = definition(job.problem)
        self.dim, self.settings = len(box.lower), DistinctInputs(box, naming)
        self.remembers = job.remembers
        self.knows_values = self.remembers or job.task.known is not None
        stride = job.stepped.phases()[0].stride
        self.repairs = None
        if self.repair is not None:
            self.repairs = Repairs(job, self.shared[1], stride or len(self.row))
        self.looks_ahead = calling_of(job.problem).pooled and stride > 0
        self.queued = len(self.row) if stride else 0  # points whose calls may begin ahead
        self.queue_steps = len(self.row) // stride + 1 if self.looks_ahead else -1
        keyed = self.repair is not None and self.repair.key_at is not None
        # Unpacking states takes longer than a step.
        self.looks_at_states = keyed or self.looks_ahead

    def empty(self, lanes: int) -> Group:
        columns = self.dim + math.prod(self.answer) + self.knows_values
        buffers = np.full((lanes, len(self.row) + 1, columns), FINISHED, self.job.precision)
        step = Exchanged(None, self.shapes.run.blank(lanes), buffers)
        caches = (KnownValues(),) * lanes * self.knows_values
        return self._ordered(np.full(lanes, EMPTY), step, Repeats.blank(lanes), caches)

    @functools.cached_property
    def _one_evaluation(self) -> Int[np.ndarray, " M"]:
        """What charging a run for one evaluation adds to its packed words."""
        packing = self.shapes.run
        zeros = packing.structure.unflatten([np.zeros(*kind) for kind in packing.types])
        zeros.history.evaluations[...] = 1
        return np.asarray(packing.pack(zeros).words)

    def _started(self, words: np.ndarray) -> Run:
        arguments = *self.shared, words
        like = self.shapes.run.structure.unflatten(range(len(self.shapes.run.types)))
        self.start = self.start or compiling.program(
            self.job, self.device, trace_folder.get(), compiling.start, (), arguments, like
        )
        return self.start(*arguments)

    def _first_state(self, row: int) -> Packed:
        with self.job.scope(), self._while_compiling():
            runs = self.initial_states.states(np.array([row]), self._started, self.device)
        return self.shapes.run.pack(lane_of(jax.device_get(runs), 0))

    def following(self, group: Group, newcomers: list[int], broken: bool = False) -> Group:
        """After being told of the step's calls, and with the rows `newcomers` in finished lanes.

        A `broken` step is told of just those calls that were made, whichever step they were for.
        """
        rows, asked, repeats = group.rows, group.asked, group.repeats
        told = group.front if self.looks_ahead and not broken else group
        buffers, caches = self._answered(told, broken)
        age, since_check, failures = group.age + 1, group.since_check + 1, group.failures
        if group.check is not None:
            calls = np.bincount(group.checked[group.check.called], minlength=len(rows))
            charge = np.outer(calls, self._one_evaluation).astype(self.shapes.run.word)
            asked, since_check = asked._replace(words=np.asarray(asked.words) + charge), 0
            buffers[[lane for lane in group.checked if buffers[lane, -1, 0] == FINISHED]] = UNASKED
        if group.finished:
            rows = rows.copy()
            rows[group.finished] = EMPTY
        if newcomers:
            lanes = group.finished[: len(newcomers)]
            rows[lanes], buffers[lanes] = newcomers, UNASKED
            caches = tuple(
                self.initial_states.cache(rows[lane], self.job, self.settings)
                if lane in lanes
                else cache
                for lane, cache in enumerate(caches)
            )
            repeats, age, since_check, failures = repeats.copy(), 0, 0, 0
            repeats[lanes] = list(map(self.initial_states.repeats, newcomers))
            asked = jax.tree.map(np.array, asked)
            new = stacked(list(map(self._first_state, newcomers)))
            for table, states in zip(jax.tree.leaves(asked), jax.tree.leaves(new), strict=True):
                table[lanes] = states
        step = self._exchanged(asked, buffers)
        return self._ordered(rows, step, repeats, caches, age, since_check, failures, group.doubted)

    def _while_compiling(self) -> contextlib.AbstractContextManager[None]:
        """Only the first calls turn JAX's cache on, so that it gets nothing of the objective."""
        return keeping_compiled() if self.exchange is None else contextlib.nullcontext()

    def _exchanged(self, asked: Packed, buffers: np.ndarray) -> Exchanged:
        with self.job.scope(), self._while_compiling():
            if isinstance(asked.words, np.ndarray):
                asked = jax.device_put(asked, self.device)
            arguments = self.packed, asked, buffers
            self.exchange = self.exchange or compiling.program(
                self.job,
                self.device,
                trace_folder.get(),
                exchange,
                (self.shapes,),
                arguments,
                self.shapes.exchanged(asked, buffers),
            )
            return self.exchange(*arguments)

    def settled(self, group: Group) -> Group:
        """With the order that is to be placed. Its points are repaired, and have no values yet."""
        if not (self.looks_at_states or self.repair or self.knows_values):
            return group
        runs = self.runs(group) if self.looks_at_states else None
        group = self._with_later_rows(group, runs)
        points, (lanes, _), feasible, recall = group.order.points, group.places, None, None
        for lane, cache in enumerate(group.caches):
            if cache.circling:
                own, points = lanes == lane, points.copy()
                points[own] = cache.renewed(points[own], self.settings, self.repair is not None)
        if self.repairs is not None:
            points, feasible = self.repairs.applied(points, group, runs)
        new = np.arange(len(points))
        if self.knows_values:
            # Under noise, later looks at a point must be fresh ones.
            over = self.job.task.given if self.job.problem.noise else np.inf
            tables = [
                cache.table if cache.paid + cache.free < over else () for cache in group.caches
            ]
            keys = self.settings.keys(points)
            recall = Recall.of(points, lanes.tolist(), keys, tables, self.remembers)
            new = np.array(recall.new, int)
        order = Request(
            points[new], self.answer, group.rows[lanes[new]], int(np.sum(new < group.due))
        )
        return group._replace(order=order, feasible=feasible, recall=recall)

    def _with_later_rows(self, group: Group, runs: Run | None) -> Group:
        """Those that are sure to follow, if there is a pool to begin their calls."""
        circling = any(cache.circling for cache in group.caches)
        if runs is None or not self.looks_ahead or circling or not len(group.places[0]):
            return group
        if not self.job.stepped.phases()[runs.state.phase[0]].stride:
            return group
        rows = self.row[: self.job.task.budget - runs.history.evaluations[0]]
        points = group.buffers[0, rows, : self.dim]
        return group._replace(places=(np.zeros(len(rows), int), rows), order=Request(points))

    def report(self, group: Group, broken: bool = False) -> Update:
        (chosen,) = np.nonzero(group.rows != EMPTY)
        # A resume is to come before an outage, and to number the calls of a queue as they were.
        unsettled = group.failures > 0 or group.since_check <= self.queue_steps
        broken = broken or (unsettled and not group.finished)
        runs = self.runs(group)
        return Update(group.rows[chosen], chosen, runs, broken, group.caches, group.repeats)

    def runs(self, group: Group) -> Run:
        return self.shapes.run.unpack(jax.device_get(group.told))

    def _ordered(self, rows: np.ndarray, step: Exchanged, *lasting: Any) -> Group:
        """`lasting` are the group's fields from `repeats` on."""
        told, asked, buffers = step.told or step.asked, step.asked, np.asarray(step.buffers)
        spans = buffers[:, -1, :2].tolist()
        finished = [lane for lane, (first, _) in enumerate(spans) if first == FINISHED]
        longest, dim = int(max(stop - first for first, stop in spans)), self.dim
        if len(spans) == 1:  # a lone run's time goes into calls of NumPy, however small
            own = slice(int(spans[0][0]), int(spans[0][1]))
            places: tuple[np.ndarray, ...] = np.zeros(longest, int), self.row[own]
            points = buffers[0, own, :dim]
        else:
            places = np.nonzero((buffers[:, -1, :1] <= self.row) & (self.row < buffers[:, -1, 1:2]))
            points = buffers[places][:, :dim]
        order = Request(points, self.answer, rows[places[0]])
        return Group(rows, told, asked, buffers, finished, longest, places, order, *lasting)

    def _answered(
        self, group: Group, broken: bool
    ) -> tuple[Float[np.ndarray, "W N+1 C"], tuple[KnownValues, ...]]:
        buffers, order, (lanes, rows) = group.buffers.copy(), group.order, group.places
        points, called, caches = order.points, order.called, group.caches
        values, dim = order.values if order.shape else order.values[:, None], points.shape[1]
        if (recall := group.recall) is not None:
            points, paid = recall.points, np.zeros(len(lanes), bool)
            paid[recall.new] = called
            if called.all():
                values, caches = recall.answered(values, caches, self.remembers)
                buffers[:, -1, -1] = [EXHAUSTED * c.exhausted(self.settings) for c in caches]
            else:
                values = values[np.cumsum(np.isin(np.arange(len(lanes)), recall.new)) - 1]
            called, values = paid | called.all(), np.c_[values, paid]
        if group.feasible is not None:  # such a point must not be the best
            values = values.copy()
            values[~group.feasible, : math.prod(self.answer)] = np.nan
        if broken:  # the calls that were made close ranks
            points, values, lanes = points[called], values[called], lanes[called]
            first = buffers[:, -1, 0].astype(int)
            rows = first[lanes] + np.arange(len(lanes)) - np.searchsorted(lanes, lanes)
            buffers[:, -1, 1] = first + np.bincount(lanes, minlength=len(buffers))
        buffers[lanes, rows, dim : dim + values.shape[1]] = values
        if points is not order.points or group.feasible is not None:
            buffers[lanes, rows, :dim] = points
        return buffers, caches
