"""Asking and telling all slots at once. Those of one search are a group, under one `vmap`."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from jecga._algorithms.portfolio.scheduler import Scheduler, State
from jecga._algorithms.portfolio.table import Table
from jecga._algorithms.protocol import Search, Status, Step
from jecga._kernels import draw
from jecga._kernels.control import pick, when
from jecga._kernels.index import iota
from jecga._kernels.shapes import Points
from jecga.parts import Evaluated

_MOST_COPIES = 32  # slots of one arm


class Slots:
    """The slots of a parallel run: one or more for each arm, with a scheduler that has each."""

    def __init__(self, scheduler: Scheduler, step: Step) -> None:
        scheduler, self.step = scheduler.applicable(step), step
        self.rows = {search: scheduler.slot_rows(search, step) for search in scheduler.searches}
        arms = [
            arm
            for search, rows in self.rows.items()
            for arm in scheduler.arms
            if arm.search is search
            for _ in range(min(max(round(arm.fill * step.parallel / rows), 1), _MOST_COPIES))
        ]
        self.scheduler = type(scheduler)(arms)
        self.capacities = np.array([self.rows[arm.search] for arm in arms], np.int32)
        self.first_rows = np.cumsum(self.capacities, dtype=np.int32) - self.capacities

    def init(self, queue: Any) -> State:
        """Return the state in which no slot has begun a turn."""
        scheduler, step, zero = self.scheduler, self.step, jnp.int32(0)

        def stacked(own: Any, count: int) -> Any:
            return jax.tree.map(lambda leaf: jnp.stack([leaf] * count), own)

        searches = {
            kind.__name__: stacked(
                kind.init(dataclasses.replace(step, rows=rows)), len(self._places(kind))
            )
            for kind, rows in self.rows.items()
        }
        idle = jnp.zeros(len(self.capacities), bool)
        state = State(zero, zero, searches, scheduler.init(step), running=idle, queue=queue)
        return state._replace(slots=stacked(scheduler.blank_slot(state, step), len(idle)))

    def told(self, state: State, table: Table) -> State:
        """Return the state after every complete iteration in the table is told to its search."""
        scheduler, dim = self.scheduler, self.step.space.dim

        def tell(step: Step, search: Any, slot: Any, own: tuple[Any, ...], rows: Any) -> Any:
            (due, wanted), (points, fitness, answers) = own, rows

            def learn(_: Any) -> tuple[Search[Any], Any]:
                counted = iota(step.rows) < wanted
                batch = Evaluated(points, jnp.where(counted, fitness, jnp.inf), counted)
                charged, batch = scheduler.inward(slot, batch, step)
                context = scheduler.context(
                    state, charged, dataclasses.replace(step, answers=answers)
                )
                new, status = search.tell(batch, context)
                status = status.as_arrays(dim)
                return new, (*scheduler.noted(charged, batch, status, step), status)

            nothing = Status(False).as_arrays(dim)
            return when(due, learn, (search, (slot, nothing.done, nothing)))

        complete = table.complete
        state, results = self._each(state, tell, (complete, table.wanted), table[:3])
        slots, ended, status = _joined(results)
        state = state._replace(slots=slots, running=state.running & ~ended)
        return scheduler.closed(state, ended, complete * table.wanted, status, self.step)

    def asked(
        self, state: State, key: PRNGKeyArray, opening: Bool[Array, " A"], table: Table
    ) -> tuple[State, Table]:
        """Return the state, and the table with the next iteration of each slot that is `opening`.

        One whose last turn has ended begins another first.
        """
        scheduler, starting = self.scheduler, opening & ~state.running

        def begin(slots: Any) -> Any:
            arms, keys = iota(len(opening)), draw.split(key, len(opening))
            begun = jax.vmap(partial(scheduler.begun, state, step=self.step))(arms, keys)
            return jax.vmap(pick)(starting, begun, slots)

        slots = when(starting.any(), begin, state.slots)
        state = state._replace(slots=slots, running=state.running | starting)

        def ask(step: Step, search: Any, slot: Any, own: tuple[Any, ...], old: Array) -> Any:
            (opens, starts), context = own, scheduler.context(state, slot, step)
            search = when(starts, lambda own: own.start(slot.start, context), search)

            def proposed(_: Any) -> tuple[Points, Array]:
                points, wanted = search.ask(context)
                points = scheduler.outward(slot, points, step)
                return jnp.pad(points, ((0, step.rows - len(points)), (0, 0))), jnp.int32(wanted)

            return search, when(opens, proposed, (old, jnp.int32(0)))

        state, results = self._each(state, ask, (opening, starting), table.points)
        points, wanted = _joined([(lax.collapse(own, 0, 2), count) for own, count in results])
        return state, table._replace(points=points).opened(opening, wanted)

    def _each(
        self, state: State, function: Callable[..., Any], by_slot: Any, by_row: Any
    ) -> tuple[State, Any]:
        """Call `function(step, search, slot, own of by_slot, own of by_row)` for every slot.

        `by_slot` has an entry for each slot, and `by_row` one for each row of the table. The
        function returns its new search and a result. This returns the state with those searches,
        and the stacked results of each group.
        """
        searches, results = {}, []
        for kind, rows in self.rows.items():
            own = self._places(kind)
            span, first, count = slice(own[0], own[-1] + 1), self.first_rows[own[0]], len(own)
            slots, entries = jax.tree.map(lambda x, span=span: x[span], (state.slots, by_slot))

            def own_rows(x: Array, first: int = first, shape: Any = (count, rows)) -> Array:
                return x[first : first + shape[0] * shape[1]].reshape(*shape, *x.shape[1:])

            call = jax.vmap(partial(function, dataclasses.replace(self.step, rows=rows)))
            name = kind.__name__
            searches[name], result = call(
                state.searches[name], slots, entries, jax.tree.map(own_rows, by_row)
            )
            results.append(result)
        return state._replace(searches=searches), results

    def _places(self, search: type[Search[Any]]) -> Int[np.ndarray, " G"]:
        """Return the numbers of a search's slots, which follow each other."""
        return np.flatnonzero([arm.search is search for arm in self.scheduler.arms])


def _joined(results: list[Any]) -> Any:
    """Join the results of all groups along the axis of slots."""
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), *results)
