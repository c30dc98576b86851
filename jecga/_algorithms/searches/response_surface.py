"""A quadratic response surface within the groups, fitted to random points of the whole start range.

Ripples average out of such a fit, so on a rippled bowl its lowest point is in the best basin. It is
fitted by stochastic gradient descent, and not by least squares: the terms are orthogonal over
uniform points, so each is corrected by its own mean product with the residuals. That costs D^2 a
point, and not D^4.
"""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jecga._algorithms.protocol import Context, Search, Status, Step
from jecga._algorithms.ranges import anywhere, movable
from jecga._kernels.control import when
from jecga._kernels.shapes import BoolScalar, IntScalar, Matrix, Point, Points, Scalar, Values
from jecga._kernels.small import solve, weighted_scatter
from jecga.parts import Evaluated

_POINTS = 60  # for each term, and half as many at least
_MOST_OF_THE_BUDGET = 0.15
_SETTLING = 6  # points for each term, after which the corrections are averaged
_FIRST_LOOK = 0.2  # of the points: it ends there if it has no bowl
_DEVIATION = 12**-0.5  # of a uniform share
_SQUARE_VARIANCE = 0.8  # of the square of a uniform variable whose own variance is 1


class ResponseSurface(Search[Context]):
    """The quadratic's coefficients. When it is done, it suggests its lowest point."""

    mean: Scalar
    linear: Point
    quadratic: Matrix
    told: IntScalar
    lowest: Point  # at the last look; NaN if it had no bowl
    over: BoolScalar

    @classmethod
    def applies(cls, step: Step) -> bool:
        """Return whether there are no constraints, and the budget is not small."""
        return not (step.constrained or step.small_budget)

    @classmethod
    def init(cls, step: Step) -> Self:
        """Return a quadratic that is zero everywhere."""
        none, square = jnp.zeros(step.space.dim), jnp.zeros((step.space.dim,) * 2)
        return cls(jnp.zeros(()), none, square, jnp.int32(0), none, jnp.array(False))

    def able(self, context: Context) -> BoolScalar:
        """Return whether it has yet to run, the groups are known, and a descent can follow."""
        useful = ~context.task.noisy & movable(context.space).any() & (_length(context) > 0)
        return ~self.over & context.grouping.finished & useful

    def ask(self, context: Context) -> tuple[Points, int]:
        """Return uniform random points of the start range."""
        return anywhere(context.key, context.rows, context.space), context.rows

    def tell(self, batch: Evaluated, context: Context) -> tuple[Self, Status]:
        """Correct the quadratic by a batch, and at the end suggest its lowest point."""
        space, length = context.space, _length(context)
        centre = (space.start_lower + space.start_upper) / 2
        unit = _DEVIATION * (space.start_upper - space.start_lower)
        points = jnp.where(unit > 0, (batch.points - centre) / unit, 0)
        fitted = self._corrected(points, batch.fitness, context.groups, unit > 0)

        def look(surface: Self) -> Self:
            fixed = jnp.eye(space.dim) * (unit == 0)
            lowest = centre - unit * solve(surface.quadratic + fixed, surface.linear) / 2
            over = (surface.told >= length) | ~jnp.isfinite(lowest).all()
            return surface._replace(lowest=lowest, over=over)

        due = (self.told < _FIRST_LOOK * length) & (fitted.told >= _FIRST_LOOK * length)
        told = when(due | (fitted.told >= length), look, fitted)
        lowest = jnp.clip(told.lowest, space.lower, space.upper)
        return told, Status(told.over, iterated=False, suggestion=lowest)

    def _corrected(self, points: Points, fitness: Values, groups: Array, free: Array) -> Self:
        """Return the quadratic after one step of gradient descent on these standardized points."""
        valid, squares = fitness < jnp.finfo(fitness.dtype).max, jnp.eye(len(groups)) * free
        average = jnp.sum(jnp.where(valid, fitness, 0)) / jnp.maximum(valid.sum(), 1)
        mean = jnp.where(self.told == 0, average, self.mean)
        predicted = jnp.sum((self.linear + points @ self.quadratic) * points, axis=1)
        predicted += mean - jnp.sum(squares * self.quadratic)
        terms = _terms(groups)
        rate = 1 / jnp.maximum(len(points) + terms, self.told - _SETTLING * terms)
        residuals = rate * jnp.where(valid, fitness - predicted, 0)
        products = weighted_scatter(residuals, points) - residuals.sum() * squares
        products /= jnp.where(squares > 0, _SQUARE_VARIANCE, 2)
        return self._replace(
            mean=mean + residuals.sum(),
            linear=self.linear + residuals @ points,
            quadratic=self.quadratic + (groups[:, None] == groups) * products,
            told=self.told + len(points),
        )


def _length(context: Context) -> Scalar:
    """Return the evaluations that the fit takes, or 0 if the budget has too few."""
    terms = _terms(context.groups)
    length = jnp.minimum(_POINTS * terms, _MOST_OF_THE_BUDGET * context.task.budget)
    return jnp.where(length >= _POINTS / 2 * terms, length, 0)


def _terms(groups: Int[Array, " D"]) -> Scalar:
    """Return the number of coefficients of a quadratic within these groups."""
    return 1 + (3 * len(groups) + jnp.sum(groups[:, None] == groups, dtype=np.int32)) / 2
