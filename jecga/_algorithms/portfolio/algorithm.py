"""`auto`: a portfolio of searches on one budget. This is its dispatcher.

To the engine it is all one phase, which lets the runs of a wide batch step together whichever
search each is in.
"""

import dataclasses
from collections.abc import Callable, Iterator
from functools import partial
from operator import methodcaller
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from jecga import _checks
from jecga._algorithms.numerics.sizes import LARGEST_BLOCK, TILES, default_population, is_frugal
from jecga._algorithms.parallel.algorithm import MOST_PARALLEL, ParallelAuto
from jecga._algorithms.portfolio.arms import ARMS
from jecga._algorithms.portfolio.restarts import RestartScheduler
from jecga._algorithms.portfolio.scheduler import Scheduler, State
from jecga._algorithms.portfolio.shares import SLICED_ARMS
from jecga._algorithms.portfolio.slices import SliceScheduler
from jecga._algorithms.protocol import Context, Search, Status, Step
from jecga._algorithms.schedule import Schedule
from jecga._kernels import draw
from jecga._kernels.control import when, when_cheap
from jecga._kernels.fuse import kernel_of
from jecga._linkage import steady_groups
from jecga._run.algorithm import Algorithm, Learned, Phase, Proposal, check_budget
from jecga._run.history import RunHistory, new_history
from jecga._run.task import Task
from jecga.parts import Evaluated
from jecga.parts._settings import number, slot


class Auto(Algorithm):
    """For as many variables as one covariance matrix holds. With more it prepares a `LargeAuto`.

    `probe_share` is the most of the budget that may go into learning the groups.
    """

    revision: ClassVar[int] = 18
    remembering_revision: ClassVar[int | None] = 19
    steady_groups: ClassVar[bool] = True
    ask_keeps_state: ClassVar[bool] = True
    faithful: ClassVar[bool] = False
    scheduler: ClassVar[Scheduler] = RestartScheduler(ARMS)

    probe_share: float = number(0.05, 0, 1)
    schedule: Schedule = slot(Schedule(), Schedule, {})
    _dim: int = 0
    _frugal: bool = False
    _in_tiles: bool = False

    def replace(self, **changes: Any) -> Any:
        """`parallel` is no setting of its own, so that stored runs without it stay its runs."""
        if (parallel := changes.pop("parallel", None)) is None:
            if unknown := changes.keys() - self.settings().keys():
                raise _checks.unknown("setting", min(unknown), [*self.settings(), "parallel"])
            return super().replace(**changes)
        return ParallelAuto(self.name, self.probe_share, self.schedule, parallel).replace(**changes)

    def for_single_calls(self, workers: int) -> Algorithm:
        if workers < 2 or type(self) is not Auto:
            return self
        return self.replace(parallel=min(workers, MOST_PARALLEL)).for_single_calls(workers)

    def prepared(self, dim: int, budget: int, initial_points: int) -> "Auto":
        check_budget(budget, max(default_population(dim), initial_points))
        if dim > LARGEST_BLOCK:
            return LargeAuto(self.name, self.probe_share, self.schedule)
        return dataclasses.replace(self, _dim=dim, _frugal=is_frugal(dim, budget))  # type: ignore[type-var]

    def in_tiles(self) -> "Auto":
        """The same, for a caller who pays for a whole `tile` however few points are asked for."""
        return dataclasses.replace(self, _in_tiles=True)  # type: ignore[type-var]

    @property
    def tile(self) -> int:
        """A number of points that divides nearly all that it asks for."""
        return default_population(self._dim)

    def phases(self) -> tuple[Phase, ...]:
        return (self.scheduler.phase(self._ask, self._tell, self._dim),)

    def step(self, key_fn: draw.KeyFn, task: Task, history: RunHistory) -> Step:
        settings = self.schedule, self.probe_share, self.phases()[0].rows
        return Step(key_fn, task, history, *settings, self._frugal, self._in_tiles)

    def init(self, key: PRNGKeyArray, task: Task) -> State:
        step, zero = self.step(lambda: key, task, new_history(task)), jnp.int32(0)
        kinds = [kind for kind in self.scheduler.searches if kind.applies(step)]
        active, own = self.scheduler.init(step)
        searches = {kind.__name__: kind.init(step) for kind in kinds}
        return State(zero, jnp.int32(active), searches, own, zero)

    def learned(self, state: State) -> Learned:
        probes: Any = state.of(self.scheduler.probes)
        labels, measured = probes.reported_groups()
        groups = steady_groups(labels, measured, np.asarray(state.generations))
        return Learned._make([groups, np.zeros(len(groups.labels), bool)])

    def _ask(
        self, key_fn: draw.KeyFn, state: State, task: Task, history: RunHistory
    ) -> tuple[Proposal, State]:
        step, zero = self.step(key_fn, task, history), jnp.int32(0)

        def ask(search: Search[Any], context: Context, old: tuple[Array, Array]) -> Any:
            points, wanted = search.ask(context)
            return lax.dynamic_update_slice(old[0], points, (0, 0)), jnp.asarray(wanted, np.int32)

        asked = jnp.zeros((step.rows, task.space.dim)), zero
        for name, context in self._contexts(state, step):
            asked = when(context.active, partial(ask, state.searches[name], context), asked)
        return Proposal(self.scheduler.outward(state, asked[0], step), zero, asked[1]), state

    def _tell(
        self, key_fn: draw.KeyFn, state: State, batch: Evaluated, task: Task, history: RunHistory
    ) -> State:
        step = self.step(key_fn, task, history)
        state, batch = self.scheduler.inward(state, batch, step)

        def tell(context: Context, old: tuple[Search[Any], Status]) -> tuple[Search[Any], Status]:
            search, status = old[0].tell(batch, context)
            return search, status.as_arrays(task.space.dim)

        searches, status = {}, Status(False).as_arrays(task.space.dim)
        for name, context in self._contexts(state, step):
            old = state.searches[name], status
            searches[name], status = when(context.active, self._fused(partial(tell, context)), old)
        state = state._replace(searches=searches, generations=state.generations + status.iterated)
        state, due = self.scheduler.tell(state, batch, status, step)
        return when(jnp.asarray(due), self._fused(partial(self._next, status, step)), state)

    def _next(self, status: Status, step: Step, state: State) -> State:
        (state, start), searches = self._fused(self.scheduler.choose)(state, status, step), {}
        for name, context in self._contexts(state, step):
            started = self._fused(methodcaller("start", start, context))
            searches[name] = when_cheap(context.active, started, state.searches[name])
        return state._replace(searches=searches)

    def _contexts(self, state: State, step: Step) -> Iterator[tuple[str, Context]]:
        """Of each search that applies, by its name."""
        for place, kind in enumerate(self.scheduler.searches):
            if kind.__name__ in state.searches:
                yield kind.__name__, self.scheduler.context(state, step, state.active == place)

    def _fused(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """A kernel each: XLA compiles several at once, and copies only what one has changed."""
        return kernel_of(function) if self.phases()[0].small else function


class LargeAuto(Auto):
    """No search of it holds more than a fixed number of values for each variable."""

    revision: ClassVar[int] = 10
    remembering_revision: ClassVar[int | None] = 11
    scheduler: ClassVar[Scheduler] = SliceScheduler(SLICED_ARMS)

    @property
    def tile(self) -> int:
        return TILES[1]
