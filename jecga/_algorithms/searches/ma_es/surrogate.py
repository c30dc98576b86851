"""For small budgets: MA-ES whose generations are ranked by a model of its last points.

The model is a kernel regression. Only the members that it expects most of are evaluated. The worse
it has predicted of late, the more are, up to all.
That plan is Hansen's ("A global surrogate assisted CMA-ES", 2019).
"""

from collections.abc import Callable
from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jecga._algorithms.numerics import scales
from jecga._algorithms.numerics.bounds import fold
from jecga._algorithms.numerics.passes import usable
from jecga._algorithms.numerics.regression import Regression, points_for
from jecga._algorithms.numerics.sizes import default_population
from jecga._algorithms.protocol import Search, Start, Status, Step
from jecga._algorithms.searches.contexts import RestartContext
from jecga._algorithms.searches.ma_es.distribution import Recombined
from jecga._algorithms.searches.ma_es.ranks import Ranks
from jecga._algorithms.searches.ma_es.search import MaEs, groups_of, has_a_surrogate
from jecga._kernels import draw
from jecga._kernels.index import iota, take
from jecga._kernels.shapes import IntScalar, Points, Scalar, Values
from jecga.parts import Evaluated

_MATERN = 0.1  # its weight in the model
_COMPARED = 15  # the last points, on which the predictions' rank correlation is taken
_TRUSTED = 0.7  # the correlation at which it evaluates the fewest


class SurrogateMaEs(Search[RestartContext]):
    """MA-ES, the last points that its model is fitted to, and its next generation.

    The newest points come first. A value or a prediction that is not known is NaN.
    """

    strategy: MaEs
    points: Float[Array, "M D"]
    values: Float[Array, " M"]
    predicted: Float[Array, " M"]  # before each was evaluated
    draws: Points  # of this generation's members, the most promising first
    forecast: Values
    wanted: IntScalar

    @classmethod
    def applies(cls, step: Step) -> bool:
        """Return whether the budget is small, and there are few variables and no limits."""
        return has_a_surrogate(step)

    @classmethod
    def init(cls, step: Step) -> Self:
        """Return a state with no points, and a first generation that is all to be evaluated.

        Members that are not evaluated cost nothing, so there are twice as many as usual.
        """
        dim, size = step.space.dim, 2 * default_population(step.space.dim)
        unknown = jnp.full(points_for(dim), jnp.nan, float)
        points, draws = jnp.zeros((len(unknown), dim)), draw.normal(step.key, (size, dim))
        return cls(
            MaEs.init(step), points, unknown, unknown, draws, unknown[:size], jnp.int32(size)
        )

    def start(self, start: Start, context: RestartContext) -> Self:
        """Begin a restart with an empty model. The first is given any known values.

        Those would hold later restarts at the same place.
        """
        new, task = self.init(context), context.task
        new = new._replace(
            strategy=new.strategy.start(start._replace(population=new.wanted), context)
        )
        if task.known is None:
            return new
        row = iota(len(new.values))
        values = task.sign * take(task.known.answers, jnp.minimum(row, task.most_given - 1))
        known = (row < task.given) & jnp.isfinite(values) & (context.slot.number == 0)
        points = scales.straightened(task.with_given(new.points), context.slot.logs, task.space)
        return new._replace(points=points, values=jnp.where(known, values, jnp.nan))

    def ask(self, context: RestartContext) -> tuple[Points, IntScalar]:
        """Return the generation, most promising first, and how many of it to evaluate."""
        return self.strategy.distribution.sample(self.draws, context.space), self.wanted

    def tell(self, batch: Evaluated, context: RestartContext) -> tuple[Self, Status]:
        """Refit the model, adapt MA-ES to its ranking, and forecast the next generation."""
        size, space, told = len(self.draws), context.space, self._entered(batch)
        model = told._model(context)
        ranked = model(self.ask(context)[0])
        ranked += batch.fitness.min() - ranked.min()  # the restart's best must be a true value
        modelled = (self.wanted < size) & jnp.isfinite(ranked).all()
        ranks = Ranks.of(jnp.where(modelled, ranked, batch.fitness[:size]), np.ones(size, bool))
        strategy = self.strategy._replace(sums=Recombined.of(self.draws, ranks))
        strategy, status = strategy.adapted(ranks.best, ranks.median, context)

        draws = draw.normal(draw.split(context.key)[0], self.draws.shape)
        forecast = model(strategy.distribution.sample(draws, space))
        doubted = jnp.where(jnp.isfinite(forecast).all(), 1 - told._correlation / _TRUSTED, 1)
        unit = default_population(space.dim) if context.in_tiles else 1
        wanted = unit * jnp.round(size * doubted / unit).astype(np.int32)
        order = jnp.argsort(forecast)
        return told._replace(
            strategy=strategy,
            draws=draws[order],
            forecast=forecast[order],
            wanted=wanted.clip(max(unit, 2), size),
        ), status

    @property
    def _correlation(self) -> Scalar:
        """Kendall's correlation of the last predictions and values. An unknown pair counts as 0."""
        true, said = (x[:_COMPARED, None] - x[:_COMPARED] for x in (self.values, self.predicted))
        return jnp.nansum(jnp.sign(true) * jnp.sign(said)) / (_COMPARED * (_COMPARED - 1))

    def _entered(self, batch: Evaluated) -> Self:
        """Return the search with the batch's points put before those that it has."""
        size, row = len(self.draws), iota(len(self.values))
        source = jnp.where(row < self.wanted, row, row - self.wanted + size)

        def before(new: Array, old: Array) -> Array:
            return take(jnp.concatenate([new[:size], old]), source)

        return self._replace(
            points=before(batch.points, self.points),
            values=before(usable(batch.fitness), self.values),
            predicted=before(self.forecast, self.predicted),
        )

    def _model(self, context: RestartContext) -> Callable[[Array], Values]:
        """Fit the model in the distribution's own metric, and return its predictions' function."""
        own, space = self.strategy.distribution, context.space
        whitening = jnp.linalg.inv(own.factor) / (space.scale * own.sigma * space.dim**0.5)

        def whitened(points: Points) -> Points:
            return (points - fold(own.mean, space)) @ whitening.T

        heights = jnp.where(jnp.isnan(self.values), 0, self.values - jnp.nanmin(self.values))
        usual = jnp.median(heights[: default_population(space.dim)])
        model = Regression.fitted(
            whitened(self.points), self.values, usual, groups_of(context), 0, _MATERN
        )
        return lambda points: model.at(whitened(points))
