"""The papers' algorithm: one evolving population, with optional local search."""

import dataclasses
import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jecga._algorithms.papers.evolution import Evolution, Generation, spread
from jecga._checks import MAX_BUDGET, MAX_GENES, InputError
from jecga._kernels.control import when_cheap, zeros_like_result
from jecga._kernels.draw import KeyFn
from jecga._kernels.order import ranking
from jecga._kernels.shapes import BoolScalar, IntScalar
from jecga._run.algorithm import (
    CONVERGED,
    GRADIENT_COST,
    Algorithm,
    Learned,
    Lookahead,
    Phase,
    Proposal,
    check_budget,
)
from jecga._run.history import RunHistory
from jecga._run.task import Task
from jecga.parts import Evaluated, Population, Space
from jecga.parts._nelder_mead import Simplex
from jecga.parts._polish import GradientPolish, SimplexPolish
from jecga.parts._settings import choice, count, number, optional, real, setting, slot, whole

_GENERATION = 0
_SNUG = 0.75  # a population that fills so much of its capacity is evaluated in one call
_LOOSE_TILES = 16  # for a population that fills less of it
_POLISH_BLOCK = 32  # so that waiting for the host between blocks is about 1% of their time


class _Periodic(NamedTuple):
    """The simplexes that improve the best individuals every few generations."""

    simplexes: Simplex  # with a leading axis
    rows: Int[Array, " M"]  # whom each simplex improves
    steps: IntScalar


class State(NamedTuple):
    """The state of one run of a paper's algorithm. Local searches that it lacks are None."""

    phase: IntScalar
    generation: Generation
    periodic: _Periodic | None
    polish: Any


class ECGA(Algorithm):
    """The settings of a paper's algorithm; docs/algorithms.md lists them.

    The polish starts when the population converges or only `polish_share` of the budget is left.
    If it ends early, an unconverged population gets the rest.
    """

    evolution: Evolution = slot(Evolution(), Evolution, {})
    local_search: str | None = choice(None, None, "polish", "periodic", "both", "lbfgs")
    polish_share: float = number(0.3, 0, 1)
    local_search_interval: int = count(5, 1, MAX_BUDGET, traced=True)
    local_search_share: float = setting(0.1, real(0, 1, above=True))
    local_search_evaluations: int | None = setting(
        None, optional(whole(1, MAX_BUDGET)), traced=True
    )
    target_share: float | None = setting(None, optional(real(0, 1, above=True)), traced=True)
    _snug: bool = True

    def prepared(self, dim: int, budget: int, initial_points: int) -> Self:
        """Check the settings against a problem, and return them with the population's capacity."""
        evolution = self.evolution.prepared(dim)
        size = evolution.population_size
        check_budget(budget, size, ", or lower population_size")
        if initial_points > size:
            raise InputError(
                f"initial has {initial_points} points, more than population_size={size}: "
                "give fewer, or raise population_size."
            )
        if self._periodic and self.local_search_share * size * dim**2 > 10 * MAX_GENES:
            raise InputError(
                f"local_search={self.local_search!r} needs too many simplexes at dim={dim} and "
                f"population_size={size}: lower local_search_share, or use 'polish'."
            )
        bred = size * getattr(evolution.replacement, "crossover_probability", 1)
        # A capacity that was set beforehand is to serve many sizes with one program.
        snug = bred >= _SNUG * evolution.capacity and not self.evolution.capacity
        return dataclasses.replace(self, evolution=evolution, _snug=snug)

    def phases(self) -> tuple[Phase, ...]:
        """Return the generation's phase, and then those of any periodic search and any polish."""

        def phase(ask: Any, tell: Any, rows: int) -> Phase:
            return Phase(ask, tell, rows, (rows if self._snug else -(-rows // _LOOSE_TILES),))

        phases = [phase(self._ask_generation, self._tell_generation, self.evolution.capacity)]
        if self._periodic:
            phases.append(phase(self._ask_periodic, self._tell_periodic, self._simplexes))
        if self._polish:
            gradient = self._polish is GradientPolish
            lookahead = None if gradient else Lookahead(_candidates, _glance)
            polish = phase(self._ask_polish, self._tell_polish, 1)
            phases.append(
                polish._replace(gradient=gradient, block=_POLISH_BLOCK, lookahead=lookahead)
            )
        return tuple(phases)

    def init(self, key: PRNGKeyArray, task: Task) -> State:
        """Return a state with a random population, and with room for the local searches."""
        generation = self.evolution.init(key, task.space, task.initial, task.given)
        periodic = polish = None
        if self._periodic:
            periodic = zeros_like_result(self._start_periodic, generation.population, task.space)
        if self._polish:
            point, value = generation.population.points[0], generation.population.fitness[0]
            polish = zeros_like_result(self._polish.start, point, value, point, task.space)
        return State(jnp.int32(_GENERATION), generation, periodic, polish)

    def extended(self, state: State, task: Task, history: RunHistory) -> State:
        """Return to the population if the polish began only because the budget was short."""
        if not self._polish:
            return state
        early = task.budget - history.evaluations > self.polish_share * task.budget
        early &= ~self.evolution.converged(state.generation, task.space)
        breeds = early & (state.phase == len(self.phases()) - 1)
        return state._replace(phase=jnp.where(breeds, _GENERATION, state.phase))

    def learned(self, state: State) -> Learned:
        """Return how often each pair of variables has shared a group in the model."""
        return state.generation.learned

    def reached_target(self, state: State, task: Task, history: RunHistory) -> BoolScalar:
        """Tell whether the best point is on target, or `target_share` of the population."""
        if self.target_share is None:
            return super().reached_target(state, task, history)
        population = state.generation.population
        close = population.valid & (population.fitness - task.optimum <= task.target)
        return close.sum() >= self.target_share * population.size

    @property
    def _periodic(self) -> bool:
        """Whether simplexes improve the best individuals every few generations."""
        return self.local_search in ("periodic", "both")

    @property
    def _polish(self) -> Any:
        """The class of the local search that refines the best point in the end, or None."""
        kinds = {"polish": SimplexPolish, "both": SimplexPolish, "lbfgs": GradientPolish}
        return kinds.get(self.local_search or "")

    @property
    def _simplexes(self) -> int:
        """The rows in the table of the periodic search's simplexes."""
        return math.ceil(self.local_search_share * self.evolution.capacity)

    def _ask_generation(
        self, key_fn: KeyFn, state: State, task: Task, history: RunHistory
    ) -> tuple[Proposal, State]:
        """Ask for the offspring of the next generation."""
        proposal, generation = self.evolution.ask(key_fn(), state.generation, task.space)
        return proposal, state._replace(generation=generation)

    def _tell_generation(
        self, key_fn: KeyFn, state: State, batch: Evaluated, task: Task, history: RunHistory
    ) -> State:
        """Let the offspring into the population, and start any local search that is due."""
        generation = self.evolution.tell(key_fn(), state.generation, batch, task.space)
        converged = self.evolution.converged(generation, task.space)
        phase = jnp.where(converged, CONVERGED, _GENERATION).astype(np.int32)
        state = state._replace(phase=phase, generation=generation)

        def start_periodic(state: State) -> State:
            periodic = self._start_periodic(generation.population, task.space)
            return state._replace(phase=jnp.int32(1), periodic=periodic)

        def start_polish(state: State) -> State:
            step = spread(generation.population)
            polish = self._polish.start(history.best_point, history.best_fitness, step, task.space)
            return state._replace(phase=jnp.int32(len(self.phases()) - 1), polish=polish)

        if self._periodic:
            bred = generation.number - 1
            due = (bred > 0) & (bred % self.local_search_interval == 0) & ~converged
            state = when_cheap(due, start_periodic, state)
        if self._polish:
            left = task.budget - history.evaluations
            due = converged | (left <= self.polish_share * task.budget)
            due &= ~state.polish.finished & ~_is_nearly_spent(task, history)
            state = when_cheap(due, start_polish, state)
        return state

    def _start_periodic(self, population: Population, space: Space) -> _Periodic:
        """Return a simplex around each of the best individuals."""
        rows = ranking(population.fitness, population.size)[: self._simplexes]
        best = population.rows(rows, self._searched(population))
        step = jnp.maximum(spread(best) / 2, 1e3 * space.resolution(best.points[0], 0))
        around = jax.vmap(Simplex.around, (0, 0, None, None))
        return _Periodic(around(best.points, best.fitness, step, space), rows, jnp.int32(0))

    def _searched(self, population: Population) -> IntScalar:
        """Return the number of individuals that the periodic search improves."""
        return jnp.maximum(jnp.round(self.local_search_share * population.size), 1).astype(np.int32)

    def _ask_periodic(
        self, key_fn: KeyFn, state: State, task: Task, history: RunHistory
    ) -> tuple[Proposal, State]:
        """Ask for the next point of each periodic simplex."""
        assert state.periodic is not None
        points = jax.vmap(Simplex.ask)(state.periodic.simplexes)
        return Proposal(points, jnp.int32(0), self._searched(state.generation.population)), state

    def _tell_periodic(
        self, key_fn: KeyFn, state: State, batch: Evaluated, task: Task, history: RunHistory
    ) -> State:
        """Move the periodic simplexes, and replace each individual that its own has beaten."""
        assert state.periodic is not None
        simplexes, rows, steps = state.periodic
        simplexes = jax.vmap(Simplex.tell)(simplexes, batch.points, batch.fitness)
        population = state.generation.population
        improved = jnp.where(batch.fitness < population.fitness[rows], rows, population.capacity)
        population = population._replace(
            points=population.points.at[improved].set(batch.points, mode="drop"),
            fitness=population.fitness.at[improved].set(batch.fitness, mode="drop"),
        )
        allowed = self.local_search_evaluations
        done = steps + 1 >= (3 * task.space.dim if allowed is None else allowed)
        return State(
            jnp.where(done, _GENERATION, state.phase),
            state.generation._replace(population=population),
            _Periodic(simplexes, rows, steps + 1),
            state.polish,
        )

    def _ask_polish(
        self, key_fn: KeyFn, state: State, task: Task, history: RunHistory
    ) -> tuple[Proposal, State]:
        """Ask for the next point of the polish."""
        return Proposal(state.polish.ask(task.space)[None], jnp.int32(0), jnp.int32(1)), state

    def _tell_polish(
        self, key_fn: KeyFn, state: State, batch: Evaluated, task: Task, history: RunHistory
    ) -> State:
        """Move the polish, and once it ends go back to the population unless it converged."""
        gradient = None if batch.gradient is None else batch.gradient[0]
        polish = state.polish.tell(key_fn, batch.points[0], batch.fitness[0], gradient, task.space)
        done = polish.finished | _is_nearly_spent(task, history)

        def after(phase: Array) -> Array:
            converged = self.evolution.converged(state.generation, task.space) & polish.finished
            return jnp.where(converged, CONVERGED, _GENERATION).astype(np.int32)

        return state._replace(phase=when_cheap(done, after, state.phase), polish=polish)


def _is_nearly_spent(task: Task, history: RunHistory) -> BoolScalar:
    """Tell whether too little of the budget is left for a value with its gradient."""
    return task.budget - history.evaluations < GRADIENT_COST


def _candidates(state: State) -> Float[Array, "4 D"]:
    """Return the simplex polish's next point, and the three that may follow it."""
    return state.polish.simplex.candidates()


def _glance(state: State, batch: Evaluated, task: Task, history: RunHistory) -> tuple[Array, State]:
    """Tell the simplex polish one value cheaply, and return the candidate that follows, or 0."""
    row, polish = state.polish.glance(batch.points[0], batch.fitness[0])
    return jnp.where(_is_nearly_spent(task, history), 0, row), state._replace(polish=polish)
