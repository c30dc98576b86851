"""`auto`'s dispatcher for one search at a time.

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
from jecga._algorithms.numerics.sizes import LARGEST_BLOCK, TILES, default_population, is_small
from jecga._algorithms.portfolio.arms import ARMS
from jecga._algorithms.portfolio.base import Portfolio
from jecga._algorithms.portfolio.parallel import MOST_PARALLEL, ParallelAuto
from jecga._algorithms.portfolio.restarts import RestartScheduler
from jecga._algorithms.portfolio.scheduler import Scheduler, State
from jecga._algorithms.portfolio.shares import SLICED_ARMS
from jecga._algorithms.portfolio.slices import SliceScheduler
from jecga._algorithms.protocol import Context, Search, Status, Step
from jecga._kernels import draw
from jecga._kernels.control import when, when_cheap
from jecga._kernels.fuse import kernel_of
from jecga._kernels.index import take
from jecga._kernels.order import argmin
from jecga._run.algorithm import Algorithm, Phase, Proposal, check_budget
from jecga._run.history import RunHistory, new_history
from jecga._run.task import Task
from jecga.parts import Evaluated


class Auto(Portfolio):
    """`auto` for as many variables as one covariance matrix holds. With more it is `LargeAuto`."""

    revision: ClassVar[int] = 18
    remembering_revision: ClassVar[int | None] = 19
    scheduler: ClassVar[Scheduler] = RestartScheduler(ARMS)

    _dim: int = 0
    _small_budget: bool = False
    _in_tiles: bool = False

    def replace(self, **changes: Any) -> Any:
        """Return the algorithm with these settings changed. `parallel` makes it `ParallelAuto`."""
        if (parallel := changes.pop("parallel", None)) is None:
            if unknown := changes.keys() - self.settings().keys():
                raise _checks.unknown("setting", min(unknown), [*self.settings(), "parallel"])
            return super().replace(**changes)
        return ParallelAuto(self.name, self.probe_share, self.schedule, parallel).replace(**changes)

    def for_single_calls(self, workers: int) -> Algorithm:
        """Return `auto` with `parallel` set to the number of workers, if there are several."""
        if workers < 2 or type(self) is not Auto:
            return self
        return self.replace(parallel=min(workers, MOST_PARALLEL)).for_single_calls(workers)

    def prepared(self, dim: int, budget: int, initial_points: int) -> "Auto":
        """Check the budget, and return the variant of `auto` for so many variables."""
        check_budget(budget, max(default_population(dim), initial_points))
        if dim > LARGEST_BLOCK:
            return LargeAuto(self.name, self.probe_share, self.schedule)
        return dataclasses.replace(self, _dim=dim, _small_budget=is_small(budget, dim))  # type: ignore[type-var]

    def in_tiles(self) -> "Auto":
        """Return the algorithm for a caller who pays for a whole `tile` in every step."""
        return dataclasses.replace(self, _in_tiles=True)  # type: ignore[type-var]

    @property
    def tile(self) -> int:
        """A number of points that divides nearly all that the searches ask for."""
        return default_population(self._dim)

    def phases(self) -> tuple[Phase, ...]:
        """Return the one phase in which all searches step."""
        tiles, fused = self.scheduler.tiles(self._dim), self.scheduler.fused
        return (Phase(self._ask, self._tell, tiles[-1], tiles, small=fused, singles=fused),)

    def step(self, key_fn: draw.KeyFn, task: Task, history: RunHistory) -> Step:
        """Return what the scheduler and the searches know in this step."""
        settings = self.schedule, self.probe_share, self.phases()[0].rows
        return Step(key_fn, task, history, *settings, self._small_budget, self._in_tiles)

    def init(self, key: PRNGKeyArray, task: Task) -> State:
        """Return a run's first state, in which the first arm has its turn."""
        step, zero = self.step(lambda: key, task, new_history(task)), jnp.int32(0)
        scheduler = self.scheduler.applicable(step)
        searches = {kind.__name__: kind.init(step) for kind in scheduler.searches}
        state = State(zero, zero, searches, scheduler.init(step), running=jnp.array(False))
        return state._replace(slots=scheduler.blank_slot(state, step))

    def _ask(
        self, key_fn: draw.KeyFn, state: State, task: Task, history: RunHistory
    ) -> tuple[Proposal, State]:
        """Return the points that the search whose turn it is asks for."""
        step, zero = self.step(key_fn, task, history), jnp.int32(0)

        def ask(search: Search[Any], context: Context, old: tuple[Array, Array]) -> Any:
            points, wanted = search.ask(context)
            return lax.dynamic_update_slice(old[0], points, (0, 0)), jnp.asarray(wanted, np.int32)

        asked = jnp.zeros((step.rows, task.space.dim)), zero
        for name, context in self._contexts(state, step):
            asked = when(context.active, partial(ask, state.searches[name], context), asked)
        return Proposal(self.scheduler.outward(state.slots, asked[0], step), zero, asked[1]), state

    def _tell(
        self, key_fn: draw.KeyFn, state: State, batch: Evaluated, task: Task, history: RunHistory
    ) -> State:
        """Tell the batch to the search whose turn it is, and begin the next turn if that is due."""
        step = self.step(key_fn, task, history)
        scheduler = self.scheduler.applicable(step)
        slot, batch = scheduler.inward(state.slots, batch, step)

        def tell(context: Context, old: tuple[Search[Any], Status]) -> tuple[Search[Any], Status]:
            search, status = old[0].tell(batch, context)
            return search, status.as_arrays(task.space.dim)

        searches, status = {}, Status(False).as_arrays(task.space.dim)
        for name, context in self._contexts(state._replace(slots=slot), step):
            old = state.searches[name], status
            searches[name], status = when(context.active, self._fused(partial(tell, context)), old)
        slot, over = scheduler.noted(slot, batch, status, step)
        generations = state.generations + status.iterated
        state = state._replace(generations=generations, searches=searches, slots=slot)
        return when(over, self._fused(partial(self._next_turn, scheduler, status, step)), state)

    def _next_turn(self, scheduler: Scheduler, status: Status, step: Step, state: State) -> State:
        """Close the turn that is over, and start the search of the most urgent arm."""

        def choose(state: State) -> State:
            ended = state.slots.arm == np.arange(len(scheduler.arms), dtype=np.int32)
            state = scheduler.closed(state, ended, ended * state.slots.spent, status, step)
            state, urgency = scheduler.ranked(state, step)
            return state._replace(slots=scheduler.begun(state, argmin(urgency), step.key, step))

        state, searches = self._fused(choose)(state), {}
        for name, context in self._contexts(state, step):
            started = self._fused(methodcaller("start", state.slots.start, context))
            searches[name] = when_cheap(context.active, started, state.searches[name])
        return state._replace(searches=searches)

    def _contexts(self, state: State, step: Step) -> Iterator[tuple[str, Context]]:
        """Yield each search's name and context. The one whose turn it is has an `active` one."""
        scheduler = self.scheduler.applicable(step)
        places = np.array(
            [scheduler.searches.index(arm.search) for arm in scheduler.arms], np.int32
        )
        active = take(places, state.slots.arm)
        for place, kind in enumerate(scheduler.searches):
            yield kind.__name__, scheduler.context(state, state.slots, step, active == place)

    def _fused(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Make a function a kernel of its own: XLA compiles several at once, and copies less."""
        return kernel_of(function) if self.scheduler.fused else function


class LargeAuto(Auto):
    """`auto` for many variables. No search holds more than a fixed number of values for each."""

    revision: ClassVar[int] = 10
    remembering_revision: ClassVar[int | None] = 11
    scheduler: ClassVar[Scheduler] = SliceScheduler(SLICED_ARMS)

    @property
    def tile(self) -> int:
        """A number of points that divides nearly all that the searches ask for."""
        return TILES[1]
