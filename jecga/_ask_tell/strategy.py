"""`AskTell`, with evosax's argument order."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from numpy.typing import ArrayLike

from jecga._algorithms.papers.ecga import ECGA
from jecga._algorithms.papers.evolution import Evolution
from jecga._algorithms.presets import as_algorithm
from jecga._ask_tell.tiled import Tiled
from jecga._checks import MAX_BUDGET, InputError, whole_number
from jecga._kernels import draw
from jecga._kernels.control import pick
from jecga._kernels.fuse import without_kernels
from jecga._kernels.lapack import without_deadlocks
from jecga._kernels.order import argmin
from jecga._kernels.shapes import BoolScalar, IntScalar, Point, Points, Scalar
from jecga._kernels.target import for_either
from jecga._run.algorithm import Algorithm
from jecga._run.history import to_fitness
from jecga._run.task import space_of
from jecga._user.bounds import UNSET, checked_box
from jecga._user.labels import check_bare
from jecga._user.signatures import refuse_unknown
from jecga._user.values import given_numbers, given_values
from jecga.parts import Evaluated, Space
from jecga.parts._settings import Part

# The keywords of evosax and SciPy, and what to do here in their place.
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
    """All that `AskTell` knows of a search. It is a pytree of arrays, and can be pickled."""

    best_solution: Point
    best_fitness: Scalar
    generation_counter: IntScalar
    converged: BoolScalar
    generation: Any  # a paper's `Generation`, or the `Tiled` of `auto`


class AskTell:
    """An optimizer for a loop of your own, with pure `init`, `ask` and `tell` that minimize.

    They work under `jit`, `scan` and `vmap`, and follow JAX's own precision setting.

    Args:
        lower: the lower bounds, as one number or one for each variable. Without `upper`, it may
            be SciPy's (min, max) pairs or its `Bounds`.
        upper: the upper bounds, in the same form. None or infinite ones need `start`.
        algorithm: any preset, by name or from `jecga.preset`. No local search is run.
        dim: the number of variables, if both bounds are scalars.
        start: the range `(lower, upper)` of the first population. The default is the bounds.
        integer: True, or a mask of the variables that take only whole values.
        budget: the evaluations that "auto" plans for, by default 10,000 D. It goes on past them.

    Attributes:
        population_size: the number of points that every `ask` returns. For a paper's preset that
            is a whole population, elites included. For "auto" with `parallel=N` it is N.
        num_dims: the number of variables.
        default_params: the settings, which `init`, `ask` and `tell` take as `params`.

    Raises:
        InputError: if an argument is not allowed.

    Example:
        >>> strategy, key = jecga.AskTell(-5, 5, dim=2), jax.random.key(0)
        >>> population, state = strategy.ask(key, strategy.init(key))
        >>> state, metrics = strategy.tell(key, population, (population**2).sum(axis=1), state)
        >>> bool(state.best_fitness < 1)
        True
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
        """Check the arguments, and fix the algorithm's shapes."""
        refuse_unknown(AskTell, unknown, _INSTEAD)
        self._box = checked_box(lower, upper, dim, start, integer)
        self.num_dims = dim = len(self._box.lower)
        budget = whole_number("budget", 10_000 * dim if budget is None else budget, 1, MAX_BUDGET)
        settings: Any = as_algorithm(algorithm)
        if isinstance(settings, ECGA):
            self.default_params: Any = settings.evolution.prepared(dim)
            self.population_size = self._budget = self.default_params.population_size
        else:
            self.default_params = settings.prepared(dim, budget, 0).in_tiles()
            self.population_size, self._budget = self.default_params.tile, budget

    def init(self, key: PRNGKeyArray, *arguments: Any) -> AskTellState:
        """Return the state from which a search begins.

        Args:
            key: a JAX random key.
            *arguments: `params`, or `mean, params` to start from one point, or `population,
                fitness, params` to start from points with known values. `params` may be left out.
                Given points join the first population. One that has to be moved into the bounds
                does not take its value along.

        Raises:
            InputError: if the points or the values are not numeric, or their shapes do not fit.
        """
        given = list(arguments)
        params = given.pop() if given and isinstance(given[-1], Part | None) else None
        points, fitness, *_ = *given, None, None
        if points is not None:
            check_bare(population=points, fitness=fitness)
            points = given_numbers("population", points)
            missing = isinstance(points, np.ndarray) and np.isnan(points).any()
            points = jnp.atleast_2d(jnp.asarray(points, float))
            if missing or points.shape[1:] != (self.num_dims,) or len(points) > self._budget:
                raise InputError(
                    f"init got starting points of shape {points.shape}: give a number for every "
                    f"variable, and no NaN, in at most {self._budget} rows of {self.num_dims}."
                )
            fitness = given_values("fitness", [None] * len(points) if fitness is None else fitness)
            if fitness.shape != points.shape[:1]:
                raise InputError(
                    f"init got population {points.shape} and fitness {fitness.shape}: "
                    "give one value for each point."
                )
        return self._call(_init, params, key, points, fitness, np.int32(self._budget))

    def ask(
        self, key: PRNGKeyArray, state: AskTellState, params: Part | None = None
    ) -> tuple[Points, AskTellState]:
        """Return the next points to evaluate.

        Args:
            key: a JAX random key, which should be new in each call.
            state: what `init` or the last `tell` returned.
            params: `default_params`, or a copy with other settings but the same population size.

        Returns:
            `population_size` points within the bounds, and the state to give to `tell`.
        """
        points, state = self._call(_ask, params, key, state)
        return points[: self.population_size], state

    def tell(
        self,
        key: PRNGKeyArray,
        population: ArrayLike,
        fitness: ArrayLike,
        state: AskTellState,
        params: Part | None = None,
    ) -> tuple[AskTellState, dict[str, Array]]:
        """Learn from the values of the points that `ask` gave.

        Args:
            key: a JAX random key, which should be new in each call.
            population: those points, in any order. They may have been rounded or repaired.
            fitness: the value of each. NaN, None or a masked value marks a failure.
            state: what `ask` returned with them.
            params: as for `ask`.

        Returns:
            The next state, and evosax's metrics: "generation_counter", "best_fitness",
            "best_solution", "best_fitness_in_generation" and "best_solution_in_generation".

        Raises:
            InputError: if the points or the values are not real numbers, or have other shapes.
        """
        check_bare(population=population, fitness=fitness)
        points = jnp.asarray(given_numbers("population", population), float)
        values = given_values("fitness", fitness)
        wanted = self.population_size, self.num_dims
        if points.shape != wanted or values.shape != wanted[:1]:
            raise InputError(
                f"tell got population {points.shape} and fitness {values.shape}: "
                f"give shapes {wanted} and {wanted[:1]}."
            )
        return self._call(_tell, params, key, points, values, state)

    def _call(self, step: Callable[..., Any], params: Part | None, *arguments: Any) -> Any:
        """Check `params`, and run one of the jitted steps below on them and on the search space."""
        size = getattr(params, "population_size", getattr(params, "parallel", self.population_size))
        if not isinstance(size, jax.core.Tracer) and size != self.population_size:
            raise InputError(
                f"params has population_size={size}, and this strategy {self.population_size}: "
                "make a new one with algorithm=jecga.preset(..., population_size=...)."
            )
        space = space_of(self._box, jnp.result_type(float).type)
        return _jitted(step, params or self.default_params, space, *arguments)


@functools.partial(jax.jit, static_argnums=0)
@without_deadlocks
def _jitted(step: Callable[..., Any], params: Any, space: Space, key: Array, *others: Any) -> Any:
    """Run a step inside a user's own program, whose device and compiler options are not ours."""
    compute = functools.partial(step, params, space, draw.whiten(key), *others)
    # A GPU would round float32 to 10 bits in a product of matrices.
    with jax.default_matmul_precision("highest"), without_kernels():
        suits_a_gpu = isinstance(params, Evolution) or params.phases()[0].full
        return for_either(compute) if suits_a_gpu else compute()


def _init(
    params: Any, space: Space, key: Array, points: Array | None, values: Array, budget: Array
) -> AskTellState:
    """Return the first state, from any starting `points` with their `values`, NaN if unknown."""
    if isinstance(params, Evolution):
        generation: Any = params.init(key, space, points)
    else:
        generation = Tiled.begin(params, space, key, budget, points)
    nowhere, worst = jnp.full(space.dim, jnp.nan, float), jnp.full((), jnp.inf, space.lower.dtype)
    state = AskTellState(nowhere, worst, jnp.int32(0), jnp.array(False), generation)
    if points is None:
        return state
    moved = (space.confine(points) != points).any(axis=1)
    return _with_best(state, points, jnp.where(moved, jnp.nan, values))[0]


def _ask(params: Any, space: Space, key: Array, state: AskTellState) -> tuple[Array, AskTellState]:
    """Return the next points, perhaps with padding after them, and the state to tell."""
    if not isinstance(params, Evolution):
        return state.generation.ask(params, space, key), state
    proposal, generation = params.ask(key, state.generation, space)
    elite = jnp.arange(len(proposal.points))[:, None] < proposal.first
    points = jnp.where(elite, generation.population.points, proposal.points)
    return space.confine(points), state._replace(generation=generation)


def _tell(
    params: Any, space: Space, key: Array, points: Array, values: Array, state: AskTellState
) -> tuple[AskTellState, dict[str, Array]]:
    """Return the state that has learned from these points and values, and evosax's metrics."""
    # As after a problem's repair, a point with NaN in it ranks last, and spoils no model.
    lost = jnp.isnan(points)
    points = jnp.where(lost, space.confine(points), points)
    values = jnp.where(lost.any(axis=1), jnp.nan, values)
    if isinstance(params, Evolution):  # a generation is a set, in whatever order
        population = state.generation.population
        padding = (0, population.capacity - len(points))
        fitness = jnp.pad(to_fitness(values, 1), padding, constant_values=jnp.inf)
        batch = Evaluated(jnp.pad(points, (padding, (0, 0))), fitness, population.valid)
        generation = params.tell(key, state.generation, batch, space)
        state = state._replace(converged=params.converged(generation, space))
    else:
        generation = state.generation.tell(params, space, points, values)
    state, best = _with_best(state, points, values)
    number = state.generation_counter
    return state._replace(generation_counter=number + 1, generation=generation), {
        "generation_counter": number,
        "best_fitness": state.best_fitness,
        "best_solution": state.best_solution,
        "best_fitness_in_generation": values[best],
        "best_solution_in_generation": points[best],
    }


def _with_best(state: AskTellState, points: Array, values: Array) -> tuple[AskTellState, Array]:
    """Return the state with the best of these points if it is better, and that point's row."""
    best = argmin(to_fitness(values, 1))
    better = jnp.isfinite(values[best]) & (values[best] < state.best_fitness)
    found = state._replace(best_solution=points[best], best_fitness=values[best])
    return pick(better, found, state), best
