"""Bayesian optimization, for a few hundred evaluations of integers and choices among reals.

Each point has the greatest expected improvement under a Gaussian process (Jones, Schonlau and
Welch, "Efficient Global Optimization", 1998). We depart from it in these ways. The model sees
logarithms of the heights above the best value, so that a few wild ones do not flatten the rest. Its
hyperparameters take one step of Rprop for each point. A random search maximizes the improvement.
"""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jecga._algorithms.constrained.feasibility import feasible_below
from jecga._algorithms.numerics import scales
from jecga._algorithms.numerics.gaussian_process import GaussianProcess, prior
from jecga._algorithms.numerics.sizes import default_population
from jecga._algorithms.protocol import Search, Start, Status, Step
from jecga._algorithms.ranges import anywhere
from jecga._algorithms.searches.contexts import RestartContext
from jecga._kernels import draw
from jecga._kernels.index import take
from jecga.parts import Evaluated

_LARGEST_BUDGET, _MOST_VARIABLES = 300, 30  # a point costs milliseconds
_KEPT = 128  # points, the best of all
_RANDOM_POINTS = 8  # before the first model
_USUAL = 0.3  # the quantile of the heights that is added to them before the logarithm
_FIRST_RATE, _RATES, _FASTER, _SLOWER = 0.2, (0.03, 0.4), 1.3, 0.5  # of Rprop
_CANDIDATES, _ROUNDS, _LEADERS = 128, 3, 6  # each round starts from the leaders of the last
_ANYWHERE = 0.3  # of the first round's candidates; the others are near the best points
_WIDEST, _DECADES = 0.3, 2  # steps are from so much of the range down by so many


class Bayesian(Search[RestartContext]):
    points: Float[Array, "M D"]  # best first
    fitness: Float[Array, " M"]  # NaN where there is none
    hyperparameters: Float[Array, " D+2"]
    steps: Float[Array, " D+2"]  # their last ones
    following: Float[Array, "N D"]
    told: Int[Array, ""]

    @classmethod
    def applies(cls, step: Step) -> bool:
        """On real variables alone, gradients and quadratics get further."""
        discrete = step.space.integer is not None or step.task.unordered is not None
        return discrete and step.small_budget and step.space.dim <= _MOST_VARIABLES

    @classmethod
    def init(cls, step: Step) -> Self:
        space, rows = step.space, default_population(step.space.dim) if step.in_tiles else 1
        means = jnp.asarray(prior(space.dim)[0], float)
        points, unknown = jnp.tile(space.start_lower, (_KEPT, 1)), jnp.full(_KEPT, jnp.nan, float)
        return cls(points, unknown, means, 0 * means + _FIRST_RATE, points[:rows], jnp.int32(0))

    def able(self, context: RestartContext) -> Bool[Array, ""]:
        return (context.task.budget <= _LARGEST_BUDGET) & (self.told == 0)

    def start(self, start: Start, context: RestartContext) -> Self:
        """It knows the best point, and any whose values the user gave."""
        task, value = context.task, context.incumbent_fitness
        points, fitness = context.incumbent[None], jnp.where(value < jnp.inf, value, jnp.nan)[None]
        if task.known is not None and task.initial is not None and task.limits is None:
            points = scales.straightened(task.initial[:_KEPT], context.slot.logs, task.space)
            given = np.arange(len(points)) < task.given
            fitness = jnp.where(given, task.sign * task.known.answers[:_KEPT], jnp.nan)
        return self._with(points, fitness)._planned(context.key, context)

    def ask(self, context: RestartContext) -> tuple[Float[Array, "N D"], int]:
        return self.following, len(self.following)

    def tell(self, batch: Evaluated, context: RestartContext) -> tuple[Self, Status]:
        rows = len(self.following)
        fitness = jnp.where(batch.counted, batch.fitness, jnp.nan)[:rows]
        told = self._with(batch.points[:rows], fitness)._planned(context.key, context)
        told = told._replace(told=self.told + batch.counted.sum(dtype=np.int32))
        level = told.fitness[0] == told.fitness[_KEPT // 2]
        return told, Status(level | (told.told >= _LARGEST_BUDGET))

    def _with(self, points: Float[Array, "N D"], fitness: Float[Array, " N"]) -> Self:
        points = jnp.vstack([self.points, jnp.where(jnp.isnan(points), self.points[0], points)])
        fitness = jnp.append(self.fitness, fitness)
        best = jnp.argsort(fitness)[:_KEPT]
        return self._replace(points=points[best], fitness=fitness[best])

    def _planned(self, key: PRNGKeyArray, step: Step) -> Self:
        """With its next points."""
        space, unordered, rows = step.space, step.task.unordered, len(self.following)
        unordered = jnp.zeros(space.dim, bool) if unordered is None else unordered
        values, known = _standardized(self.fitness), ~jnp.isnan(self.fitness)
        model = GaussianProcess.fitted(
            self.points / space.scale, values, unordered, self.hyperparameters
        )

        def improvement(points: Float[Array, "N D"]) -> Float[Array, " N"]:
            mean, deviation = model.at(points / space.scale)
            z = (values[0] - mean) / deviation
            expected = deviation * (z * jax.scipy.special.ndtr(z) + jax.scipy.stats.norm.pdf(z))
            seen = jnp.any(known & jnp.all(points[:, None] == self.points, axis=2), axis=1)
            return jnp.where(seen | jnp.isnan(expected), -1, expected)

        def round(best: tuple[Array, Array], now: tuple[Array, Array]) -> tuple[Any, None]:
            (leaders, scores), (key, share) = best, now
            points = _around(key, leaders, share, unordered, step)
            scores, rows = lax.top_k(jnp.append(scores, improvement(points)), len(leaders))
            return (take(jnp.vstack([leaders, points]), rows), scores), None

        (random_key, search_key), leaders = draw.split(key), max(_LEADERS, rows)
        shares = jnp.zeros(_ROUNDS).at[0].set(_ANYWHERE)
        best = self.points[:leaders], jnp.full(leaders, -2.0, float)
        (points, scores), _ = lax.scan(round, best, (draw.split(search_key, _ROUNDS), shares))
        ready = known[_RANDOM_POINTS - 1] & (scores[:rows, None] >= 0)

        gradient = jnp.nan_to_num(model.gradient()) * known[_RANDOM_POINTS - 1]
        rates = abs(self.steps) * jnp.where(gradient * self.steps > 0, _FASTER, _SLOWER)
        steps = jnp.sign(gradient) * rates.clip(*_RATES)
        return self._replace(
            hyperparameters=self.hyperparameters + steps,
            steps=jnp.where(steps == 0, self.steps, steps),
            following=jnp.where(ready, points[:rows], anywhere(random_key, rows, space)),
        )


def _standardized(fitness: Float[Array, " M"]) -> Float[Array, " M"]:
    """Of ascending values. Failed and infeasible points follow the others, by their ranks."""
    sound, rank = fitness < feasible_below(fitness), np.arange(len(fitness))
    heights, count = jnp.where(sound, fitness - fitness[0], 0), sound.sum(dtype=np.int32)
    usual = take(heights, (_USUAL * count).astype(np.int32))
    usual = jnp.where(usual > 0, usual, jnp.min(jnp.where(heights > 0, heights, jnp.inf)))
    logs = jnp.log1p(heights / usual)
    ahead = jnp.sum((rank >= count) & (fitness < fitness[:, None]), axis=1, dtype=float)
    others = logs.max() + jnp.log1p(1 + ahead / _RANDOM_POINTS)
    logs = jnp.where(jnp.isnan(fitness), jnp.nan, jnp.where(sound, logs, others))
    deviation = jnp.nanstd(logs)
    return (logs - jnp.nanmean(logs)) / jnp.where(deviation > 0, deviation, 1)


def _around(
    key: PRNGKeyArray, leaders: Float[Array, "K D"], share: Array, unordered: Array, step: Step
) -> Float[Array, "N D"]:
    """Candidates in which some variables have moved. A `share` of them lie anywhere."""
    (row_key, cell_key, normal_key, other_key), space = draw.split(key, 4), step.space
    kind, leader, length, density = draw.uniform(row_key, (4, _CANDIDATES, 1))
    own = take(leaders, (len(leaders) * leader[:, 0] ** 2).astype(np.int32))
    others, chances = anywhere(other_key, _CANDIDATES, space), draw.uniform(cell_key, own.shape)
    deviation = _WIDEST * 10 ** (-_DECADES * length) * space.width
    if space.integer is not None:
        deviation = jnp.maximum(deviation, space.integer * 0.7)
    moved = jnp.where(unordered, others, own + deviation * draw.normal(normal_key, own.shape))
    changes = chances <= jnp.maximum(density, chances.min(axis=1, keepdims=True))
    return space.confine(jnp.where(kind < share, others, jnp.where(changes, moved, own)))
