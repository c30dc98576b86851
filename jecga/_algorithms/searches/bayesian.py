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
from jaxtyping import Array, Float, PRNGKeyArray

from jecga._algorithms.constrained.feasibility import feasible_below
from jecga._algorithms.numerics import scales
from jecga._algorithms.numerics.bounds import WIDE_STEP
from jecga._algorithms.numerics.gaussian_process import GaussianProcess, prior
from jecga._algorithms.numerics.kernel_solve import Archive
from jecga._algorithms.numerics.passes import usable
from jecga._algorithms.numerics.regression import MOST_POINTS
from jecga._algorithms.numerics.sizes import default_population
from jecga._algorithms.protocol import Search, Start, Status, Step
from jecga._algorithms.ranges import anywhere
from jecga._algorithms.searches.contexts import RestartContext
from jecga._kernels import draw
from jecga._kernels.index import take
from jecga._kernels.shapes import BoolScalar, IntScalar, Points, Values
from jecga.parts import Evaluated

_LARGEST_BUDGET, _MOST_VARIABLES = 300, 30  # a point costs milliseconds
_RANDOM_POINTS = 8  # before the first model
_USUAL = 0.3  # the quantile of the heights that is added to them before the logarithm
_RATES, _FASTER = (0.03, 0.4), 1.3  # of Rprop
_ROUNDS, _LEADERS = 3, 6  # each round of candidates starts from the leaders of the last
_ANYWHERE = 0.3  # of the first round's candidates; the others are near the best points


class Bayesian(Search[RestartContext]):
    """The best points so far, the model's hyperparameters, and the next points."""

    archive: Archive
    hyperparameters: Float[Array, " D+2"]
    steps: Float[Array, " D+2"]  # their last ones
    following: Points
    told: IntScalar

    @classmethod
    def applies(cls, step: Step) -> bool:
        """Return whether the budget is small and some of a few variables are discrete.

        On real variables alone, gradients and quadratics get further.
        """
        discrete = step.space.integer is not None or step.task.unordered is not None
        return discrete and step.small_budget and step.space.dim <= _MOST_VARIABLES

    @classmethod
    def init(cls, step: Step) -> Self:
        """Return a state with no points, and with the hyperparameters at their prior means."""
        space, rows = step.space, default_population(step.space.dim) if step.in_tiles else 1
        archive, means = Archive.empty(MOST_POINTS, space), prior(space.dim)[0]
        return cls(archive, means, 0 * means + _RATES[1], archive.points[:rows], jnp.int32(0))

    def able(self, context: RestartContext) -> BoolScalar:
        """Return whether the budget is tiny and the search has not run before."""
        return (context.task.budget <= _LARGEST_BUDGET) & (self.told == 0)

    def start(self, start: Start, context: RestartContext) -> Self:
        """Add the best point and any known values to the archive, and choose the next points."""
        task, archive = context.task, self.archive
        if task.known is not None and task.initial is not None and not context.constrained:
            points = scales.straightened(task.initial[:MOST_POINTS], context.slot.logs, task.space)
            values = task.sign * task.known.answers[:MOST_POINTS]
            archive = archive.added(
                points, jnp.where(np.arange(len(points)) < task.given, values, jnp.nan)
            )
        best, value = task.space.confine(context.incumbent), usable(context.incumbent_fitness)
        return self._replace(archive=archive.added(best[None], value[None]))._planned(context)

    def ask(self, context: RestartContext) -> tuple[Points, int]:
        """Return the points of greatest expected improvement, which the last step chose."""
        return self.following, len(self.following)

    def tell(self, batch: Evaluated, context: RestartContext) -> tuple[Self, Status]:
        """Add the batch to the archive, and choose the next points by the refitted model."""
        rows = len(self.following)
        fitness = jnp.where(batch.counted, batch.fitness, jnp.nan)[:rows]
        archive, told = self.archive.added(batch.points[:rows], fitness), self.told + rows
        done = (archive.fitness[0] == archive.fitness[MOST_POINTS // 2]) | (told >= _LARGEST_BUDGET)
        return self._replace(archive=archive, told=told)._planned(context), Status(done)

    def _planned(self, step: Step) -> Self:
        """Return the search with its next points chosen, and its hyperparameters a step further."""
        space, unordered, archive = step.space, step.task.unordered, self.archive
        unordered = jnp.zeros(space.dim, bool) if unordered is None else unordered
        values, rows = _standardized(archive.fitness), len(self.following)
        model = GaussianProcess.fitted(
            archive.points / space.scale, values, unordered, self.hyperparameters
        )

        def improvement(points: Points) -> Values:
            mean, deviation = model.at(points / space.scale)
            z = (values[0] - mean) / deviation
            expected = deviation * (z * jax.scipy.special.ndtr(z) + jax.scipy.stats.norm.pdf(z))
            return jnp.where(archive.holds(points) | jnp.isnan(expected), -1, expected)

        def round(best: tuple[Array, Array], now: tuple[Array, Array]) -> tuple[Any, None]:
            (leaders, scores), (key, share) = best, now
            points = _around(key, leaders, share, unordered, step)
            scores, rows = lax.top_k(jnp.append(scores, improvement(points)), len(leaders))
            return (take(jnp.vstack([leaders, points]), rows), scores), None

        (random_key, search_key), leaders = draw.split(step.key), max(_LEADERS, rows)
        shares = jnp.zeros(_ROUNDS).at[0].set(_ANYWHERE)
        best = archive.points[:leaders], jnp.full(leaders, -2.0, float)
        (points, scores), _ = lax.scan(round, best, (draw.split(search_key, _ROUNDS), shares))
        ready = model.known[_RANDOM_POINTS - 1] & (scores[:rows, None] >= 0)

        gradient = jnp.nan_to_num(model.gradient()) * model.known[_RANDOM_POINTS - 1]
        rates = abs(self.steps) * jnp.where(gradient * self.steps > 0, _FASTER, 1 / 2)
        steps = jnp.sign(gradient) * rates.clip(*_RATES)
        return self._replace(
            hyperparameters=self.hyperparameters + steps,
            steps=jnp.where(steps == 0, self.steps, steps),
            following=jnp.where(ready, points[:rows], anywhere(random_key, rows, space)),
        )


def _standardized(fitness: Float[Array, " M"]) -> Float[Array, " M"]:
    """Return the logarithms of ascending fitnesses' heights above the best, standardized.

    Failed and infeasible points follow the others, by their ranks.
    """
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
) -> Points:
    """Return leaders in which some variables have moved, and a `share` of random points."""
    (row_key, cell_key, normal_key, other_key), space = draw.split(key, 4), step.space
    kind, leader, length, density = draw.uniform(row_key, (4, MOST_POINTS, 1))
    own = take(leaders, (len(leaders) * leader[:, 0] ** 2).astype(np.int32))
    others, chances = anywhere(other_key, MOST_POINTS, space), draw.uniform(cell_key, own.shape)
    deviation = WIDE_STEP * 100**-length * space.width
    if space.integer is not None:
        deviation = jnp.maximum(deviation, space.integer * 0.7)
    moved = jnp.where(unordered, others, own + deviation * draw.normal(normal_key, own.shape))
    changes = chances <= jnp.maximum(density, chances.min(axis=1, keepdims=True))
    return space.confine(jnp.where(kind < share, others, jnp.where(changes, moved, own)))
