"""`AskTell`, with evosax's argument order."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray
from numpy.typing import ArrayLike

from jecga import _checks
from jecga._algorithms.papers.ecga import ECGA
from jecga._algorithms.papers.evolution import Evolution
from jecga._algorithms.portfolio.algorithm import Auto
from jecga._algorithms.presets import as_algorithm
from jecga._ask_tell.tiled import Portfolio, Tiled
from jecga._checks import MAX_BUDGET, InputError
from jecga._kernels import draw
from jecga._kernels.lapack import without_deadlocks
from jecga._kernels.order import argmin
from jecga._kernels.target import for_either
from jecga._run.algorithm import Algorithm
from jecga._run.history import to_fitness
from jecga._run.task import space_of
from jecga._user.bounds import UNSET, checked_box
from jecga._user.labels import check_bare
from jecga._user.signatures import refuse_unknown
from jecga._user.values import given_numbers, given_values
from jecga.parts import Evaluated, Space

T = TypeVar("T")
Params = Evolution | Portfolio
_INSTEAD = {
    "bounds": "give them as the first argument, or as lower= and upper=",
    "population_size popsize": "give algorithm=jecga.preset(..., population_size=...)",
    "solution num_dims": "give dim=",
    "x0 mean": "give the starting points to init",
    "integrality": "give integer=",
    "seed rng": "give init, ask and tell a key",
    "maximize": "it minimizes, so tell it the negated values",
}


class AskTellState(NamedTuple):
    best_solution: Float[Array, " D"]
    best_fitness: Float[Array, ""]
    generation_counter: Int[Array, ""]
    converged: Bool[Array, ""]
    generation: Any  # a paper's `Generation`, or the `Tiled` of `auto`


class AskTell:
    """Pure `init`, `ask` and `tell` that minimize, and work under `jit`, `scan` and `vmap`.

    They follow JAX's own precision setting. Every `ask` returns `population_size` points: for a
    paper's preset a whole population, elites included, and no local search is run. For "auto"
    with `parallel=N` that is N.

    Args:
        lower, upper, dim, start, integer: as for `Problem`.
        algorithm: any preset, by name or from `jecga.preset`.
        budget: the evaluations that "auto" plans for, by default 10,000 D. It goes on past them.
    """

    def __init__(
        self,
        lower: Any = UNSET,
        upper: Any = UNSET,
        *,
        algorithm: str | Algorithm = "sod",
        dim: int | None = None,
        start: tuple[ArrayLike, ArrayLike] | None = None,
        integer: ArrayLike = False,
        budget: int | None = None,
        **unknown: Any,
    ) -> None:
        refuse_unknown(AskTell, unknown, _INSTEAD)
        self._box = checked_box(lower, upper, dim, start, integer)
        algorithm = as_algorithm(algorithm)
        self.num_dims: int = len(self._box.lower)
        budget = 10_000 * self.num_dims if budget is None else budget
        self._budget = np.int32(_checks.whole_number("budget", budget, 1, MAX_BUDGET))
        self.default_params: Params
        if isinstance(algorithm, ECGA):
            self.default_params = algorithm.evolution.prepared(self.num_dims)
            self.population_size: int = self.default_params.population_size
        else:
            assert isinstance(algorithm, Portfolio)
            self.default_params = algorithm.prepared(self.num_dims, int(self._budget), 0).in_tiles()
            self.population_size = self.default_params.tile

    def init(self, key: PRNGKeyArray, *arguments: Any) -> AskTellState:
        """Call as `init(key, params)`, `init(key, mean, params)` or, with known points,
        `init(key, population, fitness, params)`. Given points join the first population."""
        *given, params = arguments or (None,)
        if params is not None and not isinstance(params, Params):
            given, params = [*given, params], None
        points, fitness, *_ = *given, None, None
        check_bare(population=points, fitness=fitness)
        initial = None if points is None else self._starting_points(points)
        values = None if initial is None or fitness is None else given_values("fitness", fitness)
        if initial is not None and values is not None and values.shape != initial.shape[:1]:
            raise InputError(
                f"init got population {initial.shape} and fitness {values.shape}: "
                "give one value for each point."
            )
        state = _init(self._params(params), self._space(), key, initial, self._budget)
        if initial is not None and values is not None:
            # A point that has to be moved into the space does not take its value along.
            moved = (self._space().confine(initial) != initial).any(axis=1)
            state, _ = _with_best(state, initial, jnp.where(moved, jnp.nan, values))
        return state

    def ask(
        self, key: PRNGKeyArray, state: AskTellState, params: Params | None = None
    ) -> tuple[Float[Array, "N D"], AskTellState]:
        """The points to evaluate, all within the bounds."""
        points, state = _ask(self._params(params), self._space(), key, state)
        return points[: self.population_size], state

    def tell(
        self,
        key: PRNGKeyArray,
        population: Float[np.ndarray, "N D"] | ArrayLike,
        fitness: Float[np.ndarray, " N"] | ArrayLike,
        state: AskTellState,
        params: Params | None = None,
    ) -> tuple[AskTellState, dict[str, Array]]:
        """Take the points that `ask` gave, in any order, each with its value.

        They may have been repaired meanwhile. NaN, None or a masked value marks a failure.
        """
        check_bare(population=population, fitness=fitness)
        population = jnp.asarray(given_numbers("population", population), float)
        fitness = given_values("fitness", fitness)
        wanted = self.population_size, self.num_dims
        if population.shape != wanted or fitness.shape != wanted[:1]:
            raise InputError(
                f"tell got population {population.shape} and fitness {fitness.shape}: "
                f"give shapes {wanted} and {wanted[:1]}."
            )
        return _tell(self._params(params), self._space(), key, population, fitness, state)

    def _starting_points(self, given: Any) -> Float[Array, "M D"]:
        points = given_numbers("The starting points", given)
        if isinstance(points, np.ndarray) and np.isnan(points).any():
            raise InputError(
                "The starting points hold NaN or a missing entry: give a number for every variable."
            )
        initial = jnp.atleast_2d(jnp.asarray(points, float))
        most = self.population_size if isinstance(self.default_params, Evolution) else self._budget
        if initial.shape[1:] != (self.num_dims,) or len(initial) > most:
            raise InputError(
                f"The starting points have shape {initial.shape}: give ({self.num_dims},), or at "
                f"most {most} rows of that length."
            )
        return initial

    def _params(self, params: Params | None) -> Params:
        size = getattr(params, "population_size", getattr(params, "parallel", self.population_size))
        if not isinstance(size, jax.core.Tracer) and size != self.population_size:
            raise InputError(
                f"params has population_size={size}, and this strategy {self.population_size}: "
                "make a new one with algorithm=jecga.preset(..., population_size=...)."
            )
        return self.default_params if params is None else params

    def _space(self) -> Space:
        return space_of(self._box, np.dtype(jnp.result_type(float)).type)


def _for_any_device(step: Callable[..., T]) -> Callable[..., T]:
    """`step`, jitted for a user's own program, whose device and settings are not ours."""

    @functools.wraps(step)
    def traced(params: Params, *arguments: Any) -> T:
        compute = functools.partial(step, params, *arguments)
        with jax.default_matmul_precision("highest"):  # or a GPU rounds float32 to 10 bits
            return compute() if isinstance(params, Auto) else for_either(compute)

    return jax.jit(without_deadlocks(traced))


@_for_any_device
def _init(
    params: Params, space: Space, key: Array, initial: Array | None, budget: Any
) -> AskTellState:
    if isinstance(params, Evolution):
        generation: Any = params.init(draw.whiten(key), space, initial)
    else:
        generation = Tiled.begin(params, space, draw.whiten(key), budget, initial)
    nowhere, worst = jnp.full(space.dim, jnp.nan, float), jnp.full((), jnp.inf, space.lower.dtype)
    return AskTellState(nowhere, worst, jnp.int32(0), jnp.array(False), generation)


@_for_any_device
def _ask(
    params: Params, space: Space, key: Array, state: AskTellState
) -> tuple[Float[Array, "N D"], AskTellState]:
    if not isinstance(params, Evolution):
        return state.generation.ask(params, space, draw.whiten(key)), state
    proposal, generation = params.ask(draw.whiten(key), state.generation, space)
    elite = jnp.arange(len(proposal.points))[:, None] < proposal.first
    points = jnp.where(elite, generation.population.points, proposal.points)
    return space.confine(points), state._replace(generation=generation)


@_for_any_device
def _tell(
    params: Params, space: Space, key: Array, points: Array, values: Array, state: AskTellState
) -> tuple[AskTellState, dict[str, Array]]:
    points, values = _failed_at_nan(points, values, space)
    if isinstance(params, Evolution):  # a generation is a set, in whatever order
        population = state.generation.population
        padding = (0, population.capacity - len(points))
        fitness = jnp.pad(to_fitness(values, jnp.ones(())), padding, constant_values=jnp.inf)
        batch = Evaluated(jnp.pad(points, (padding, (0, 0))), fitness, population.valid)
        generation = params.tell(draw.whiten(key), state.generation, batch, space)
        state = state._replace(converged=params.converged(generation, space))
    else:
        generation = state.generation.tell(params, space, points, values)
    state, best = _with_best(state, points, values)
    state = state._replace(generation_counter=state.generation_counter + 1, generation=generation)
    return state, {
        "generation_counter": state.generation_counter - 1,
        "best_fitness": state.best_fitness,
        "best_solution": state.best_solution,
        "best_fitness_in_generation": values[best],
        "best_solution_in_generation": points[best],
    }


def _failed_at_nan(
    points: Float[Array, "N D"], values: Float[Array, " N"], space: Space
) -> tuple[Float[Array, "N D"], Float[Array, " N"]]:
    """As after a problem's repair: a point with NaN in it ranks last, and spoils no model."""
    lost = jnp.isnan(points)
    return jnp.where(lost, space.confine(points), points), jnp.where(lost.any(1), jnp.nan, values)


def _with_best(state: AskTellState, points: Array, values: Array) -> tuple[AskTellState, Array]:
    """The state with the best of these points if it is better, and that point's row."""
    best = argmin(to_fitness(values, jnp.ones(())))
    better = jnp.isfinite(values[best]) & (values[best] < state.best_fitness)
    point = jnp.where(better, points[best], state.best_solution)
    value = jnp.where(better, values[best], state.best_fitness)
    return state._replace(best_solution=point, best_fitness=value), best
