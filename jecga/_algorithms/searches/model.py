"""A search by a model of the best points so far, whoever asked for them.

The model is the kernel regression of `numerics/regression.py`, in the metric of the covariance of
the very best. Some points are the model's lowest within a trust region, and the others the most
promising of random ones. It has no generations, so it never waits for a point that is under way.
That makes it the search for a pool of slow workers.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import PRNGKeyArray

from jecga._algorithms.numerics.kernel_solve import Archive
from jecga._algorithms.numerics.passes import usable
from jecga._algorithms.numerics.regression import Regression, points_for
from jecga._algorithms.protocol import Search, Status, Step
from jecga._algorithms.ranges import anywhere
from jecga._kernels import draw
from jecga._kernels.index import iota, take
from jecga._kernels.shapes import BoolScalar, IntScalar, Matrix, Point, Points, Scalar
from jecga.parts import Evaluated, Space

_MOST_VARIABLES = 20  # with more, the points that it keeps say too little
_ELITE = 4  # points for each variable, whose covariance is the metric
_SHRINKAGE = 0.4  # of that towards its diagonal, and towards a sphere while there are few points
_INTEGER_DEVIATION = 0.3  # the least, in whole steps
_SPREAD = 0.4  # of the logarithm of a proposal's reach
_NEWTON_SHARE = 0.4  # of the points
_DIAGONAL = 5  # the weight of the model's squares of single variables
_CANDIDATES = 40
_DAMPINGS = np.r_[0, 10 ** np.arange(-6, 2, 0.5)]  # of the Hessian's largest eigenvalue
_GAIN = 1e-9  # relative
# Its share of the steps while it is young and the run gains; later; and while nothing is gained.
_SHARES = 1.0, 0.2, 0.05
_YOUTH, _PATIENCE = 30, 10  # points for each variable


class ModelSearch(Search[Step]):
    """The best points so far, and how long the best has stood."""

    archive: Archive
    told: IntScalar
    idle: IntScalar  # points since the best was beaten

    @classmethod
    def applies(cls, step: Step) -> bool:
        """Return whether there are few variables, and no constraints to hide the values."""
        return not step.constrained and step.space.dim <= _MOST_VARIABLES

    @classmethod
    def init(cls, step: Step) -> Self:
        """Return a state with an empty archive."""
        return cls(
            Archive.empty(points_for(step.space.dim), step.space), jnp.int32(0), jnp.int32(0)
        )

    def able(self, context: Step) -> BoolScalar:
        """Return whether there is no noise, and the archive has enough points for a model."""
        return ~context.task.noisy & ~jnp.isnan(self.archive.fitness[context.space.dim + 1])

    def share(self, step: Step) -> Scalar:
        """Return its share of the steps. It is the best search at first, but stays in one basin."""
        gaining = self.idle < _PATIENCE * step.space.dim + 2 * step.parallel
        young = self.told < _YOUTH * step.space.dim + _PATIENCE * step.parallel
        return self.able(step) * jnp.where(gaining, jnp.where(young, *_SHARES[:2]), _SHARES[2])

    def ask(self, context: Step) -> tuple[Points, int]:
        """Return points that the model expects to be good, or random ones until it is able."""
        (key, other_key), space = draw.split(context.key), context.space
        model = self._fitted(space)
        points = jax.vmap(lambda key: model.proposal(key, context))(draw.split(key, context.rows))
        sound = self.able(context) & jnp.isfinite(points).all(axis=1, keepdims=True)
        return jnp.where(sound, points, anywhere(other_key, context.rows, space)), context.rows

    def tell(self, batch: Evaluated, context: Step) -> tuple[Self, Status]:
        """Add the batch to the archive, and note whether it beat the best point."""
        archive, best = (
            self.archive.added(batch.points, usable(batch.fitness)),
            self.archive.fitness[0],
        )
        gained, count = ~(best - archive.fitness[0] <= _GAIN * abs(best)), len(batch.points)
        return type(self)(archive, self.told + count, ~gained * (self.idle + count)), Status(False)

    def _fitted(self, space: Space) -> "_Model":
        """Fit the model around the best point, in the metric of the covariance of the very best."""
        (points, values), dim = self.archive, space.dim
        known, rank = jnp.sum(~jnp.isnan(values)), iota(len(values))
        elite = jnp.clip(known // 2, 3, _ELITE * dim)
        weights = jnp.log((elite + 0.5) / rank.clip(1)).clip(0) * (rank > 0)
        offsets = jnp.where(rank[:, None] < known, points - points[0], 0) / space.scale
        weights /= weights.sum()
        covariance = (weights[:, None] * offsets).T @ offsets
        variances, youth = jnp.diag(covariance), jnp.minimum(_ELITE * dim / self.told.clip(1), 1)
        added = (
            _SHRINKAGE * (variances + youth**2 * variances.mean())
            + jnp.finfo(weights.dtype).eps ** 2
        )
        if space.integer is not None:
            added += space.integer * (_INTEGER_DEVIATION / space.scale) ** 2
        factor = jnp.linalg.cholesky((1 - _SHRINKAGE) * covariance + jnp.diag(added))
        whitened = solve_triangular(factor, offsets.T, lower=True).T / dim**0.5
        usual = take(values, elite // 2) - values[0]
        regression = Regression.fitted(
            whitened, values, usual, jnp.zeros(dim, np.int32), _DIAGONAL, 1
        )
        return _Model(regression, self.archive, factor, weights @ offsets)


class _Model(NamedTuple):
    """A fitted model and its metric. Offsets are from the best point, in units of the range."""

    regression: Regression
    archive: Archive
    factor: Matrix
    mean: Point  # the offset of that of the elite

    def proposal(self, key: PRNGKeyArray, step: Step) -> Point:
        """Return one new point: a damped Newton step, or the best of some random candidates."""
        (kind_key, normal_key, choice_key), space = draw.split(key, 3), step.space
        kind, jitter = draw.uniform(kind_key, (2,))
        normal = draw.normal_rows(normal_key, iota(_CANDIDATES + 2), space.dim)
        reach, directions = jnp.exp(_SPREAD * normal[0, 0]), normal[1:] @ self.factor.T
        candidates = self._at(self.mean / 2 + reach * directions[1:], space)
        if (unordered := step.task.unordered) is not None:
            drawn, share = draw.uniform(choice_key, (2, *candidates.shape))
            anew = unordered & (drawn * unordered.sum() < 1 / 2)
            candidates = jnp.where(anew, space.frame_lower + share * space.width, candidates)

        steps = self.regression.newton_steps(_DAMPINGS)
        trusted = jnp.linalg.norm(steps, axis=1, keepdims=True) < 2 * reach
        lowest = self._lowest(
            self._at(trusted * steps @ self.factor.T * space.dim**0.5, space), space
        )
        # It is jittered, since the same step may be under way already.
        length = jnp.linalg.norm(self._whitened(lowest[None], space))
        newton = space.confine(lowest + jitter**3 * length * directions[0] * space.width)
        is_new = ~self.archive.holds(newton[None])[0]
        return jnp.where((kind < _NEWTON_SHARE) & is_new, newton, self._lowest(candidates, space))

    def _at(self, offsets: Points, space: Space) -> Points:
        """Return the points at these offsets."""
        return self.archive.points[0] + offsets * space.width

    def _whitened(self, points: Points, space: Space) -> Points:
        """Return the points' offsets in the model's metric."""
        offsets = (points - self.archive.points[0]) / space.scale
        return solve_triangular(self.factor, offsets.T, lower=True).T / space.dim**0.5

    def _lowest(self, candidates: Points, space: Space) -> Point:
        """Return the candidate with the lowest prediction, of those not yet evaluated."""
        candidates = space.confine(candidates)
        predicted = self.regression.at(self._whitened(candidates, space))
        ruled_out = self.archive.holds(candidates) | jnp.isnan(predicted)
        return take(candidates, jnp.argmin(jnp.where(ruled_out, jnp.inf, predicted)))
