"""The generation loop for people who own the loop, with evosax's argument order."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray
from numpy.typing import ArrayLike

from jecga._algorithms.papers.ecga import ECGA
from jecga._algorithms.papers.evolution import Evolution, Generation
from jecga._algorithms.presets import as_algorithm
from jecga._box import checked_box
from jecga._checks import InputError
from jecga._kernels import draw
from jecga._kernels.order import argmin
from jecga._run.algorithm import Algorithm
from jecga._run.ledger import to_fitness
from jecga._run.task import space_of
from jecga.parts import Evaluated, Space


class AskTellState(NamedTuple):
    best_solution: Float[Array, " D"]
    best_fitness: Float[Array, ""]
    generation_counter: Int[Array, ""]
    converged: Bool[Array, ""]
    generation: Generation


class AskTell:
    """Pure `init`, `ask` and `tell` that minimize, and work under `jit`, `scan` and `vmap`.

    They follow JAX's own precision setting. Every `ask` returns a whole population, elites
    included, and no local search is run.

    Args:
        lower, upper, dim, start, integer: as for `Problem`.
        algorithm: any preset but "auto", by name or from `jecga.preset`.
    """

    def __init__(
        self,
        lower: ArrayLike,
        upper: ArrayLike,
        *,
        algorithm: str | Algorithm = "sod",
        dim: int | None = None,
        start: tuple[ArrayLike, ArrayLike] | None = None,
        integer: ArrayLike = False,
    ) -> None:
        self._box = checked_box(lower, upper, dim, start, integer)
        algorithm = as_algorithm(algorithm)
        if not isinstance(algorithm, ECGA):
            raise InputError(
                f"algorithm={algorithm.name!r} asks for batches of changing size: use a paper's "
                "preset such as 'sod' here, or Problem.from_python with run_batch."
            )
        self.num_dims: int = len(self._box.lower)
        self.default_params: Evolution = algorithm.evolution.prepared(self.num_dims)
        self.population_size: int = self.default_params.population_size

    def init(self, key: PRNGKeyArray, *arguments: Any) -> AskTellState:
        """Call as `init(key, params)`, `init(key, mean, params)` or, with known points,
        `init(key, population, fitness, params)`. Given points join the first population."""
        *given, params = arguments or (None,)
        if params is not None and not isinstance(params, Evolution):
            given, params = [*given, params], None
        initial = None if not given or given[0] is None else jnp.atleast_2d(given[0])
        if initial is not None and (
            initial.shape[1:] != (self.num_dims,) or len(initial) > self.population_size
        ):
            raise InputError(
                f"The starting points have shape {initial.shape}: give ({self.num_dims},), or at "
                f"most {self.population_size} rows of that length."
            )
        state = _init(self._params(params), self._space(), key, initial)
        if initial is not None and len(given) > 1:
            values = jnp.asarray(given[1], float).ravel()
            state, _ = _with_best(state, initial.astype(float), values)
        return state

    def ask(
        self, key: PRNGKeyArray, state: AskTellState, params: Evolution | None = None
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
        params: Evolution | None = None,
    ) -> tuple[AskTellState, dict[str, Array]]:
        """Take the values of what `ask` gave. The points may have been repaired meanwhile."""
        population, fitness = jnp.asarray(population, float), jnp.asarray(fitness, float)
        wanted = self.population_size, self.num_dims
        if population.shape != wanted or fitness.shape != wanted[:1]:
            raise InputError(
                f"tell got population {population.shape} and fitness {fitness.shape}: "
                f"give shapes {wanted} and {wanted[:1]}."
            )
        return _tell(self._params(params), self._space(), key, population, fitness, state)

    def _params(self, params: Evolution | None) -> Evolution:
        size = self.population_size if params is None else params.population_size
        if not isinstance(size, jax.core.Tracer) and size != self.population_size:
            raise InputError(
                f"params has population_size={size}, and this strategy {self.population_size}: "
                "make a new one with algorithm=jecga.preset(..., population_size=...)."
            )
        return self.default_params if params is None else params

    def _space(self) -> Space:
        return space_of(self._box, np.dtype(jnp.result_type(float)).type)


@jax.jit
def _init(evolution: Evolution, space: Space, key: Array, initial: Array | None) -> AskTellState:
    generation = evolution.init(draw.whiten(key), space, initial)
    nowhere = jnp.full(space.dim, jnp.nan, float)
    best = generation.population.fitness[0]
    return AskTellState(nowhere, best, jnp.int32(0), jnp.array(False), generation)


@jax.jit
def _ask(
    evolution: Evolution, space: Space, key: Array, state: AskTellState
) -> tuple[Float[Array, "N D"], AskTellState]:
    proposal, generation = evolution.ask(draw.whiten(key), state.generation, space)
    elite = jnp.arange(len(proposal.points))[:, None] < proposal.first
    points = jnp.where(elite, generation.population.points, proposal.points)
    return space.confine(points), state._replace(generation=generation)


@jax.jit
def _tell(
    evolution: Evolution,
    space: Space,
    key: Array,
    points: Array,
    values: Array,
    state: AskTellState,
) -> tuple[AskTellState, dict[str, Array]]:
    population = state.generation.population
    padding = (0, population.capacity - len(points))
    fitness = jnp.pad(to_fitness(values, jnp.ones(())), padding, constant_values=jnp.inf)
    batch = Evaluated(jnp.pad(points, (padding, (0, 0))), fitness, population.valid)
    generation = evolution.tell(draw.whiten(key), state.generation, batch, space)
    state, best = _with_best(state, points, values)
    state = state._replace(
        generation_counter=generation.number,
        converged=evolution.converged(generation, space),
        generation=generation,
    )
    return state, {
        "generation_counter": state.generation_counter - 1,
        "best_fitness": state.best_fitness,
        "best_solution": state.best_solution,
        "best_fitness_in_generation": values[best],
        "best_solution_in_generation": points[best],
    }


def _with_best(state: AskTellState, points: Array, values: Array) -> tuple[AskTellState, Array]:
    """The state with the best of these points if it is better, and that point's row."""
    best = argmin(to_fitness(values, jnp.ones(())))
    better = jnp.isfinite(values[best]) & (values[best] < state.best_fitness)
    return state._replace(
        best_solution=jnp.where(better, points[best], state.best_solution),
        best_fitness=jnp.where(better, values[best], state.best_fitness),
    ), best
