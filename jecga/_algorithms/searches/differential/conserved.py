"""What a repair conserves, such as a demand or a budget: one weighted sum of the variables.

A repair answers a trial by moving variables that were right as they stood. So mixing learns the sum
from what the repair returns, and balances its own trials with a variable that is still unsettled.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from jecga._algorithms.numerics.bounds import COLLAPSED
from jecga._algorithms.searches.differential.population import Members
from jecga._kernels import draw
from jecga._kernels.control import pick
from jecga._kernels.index import take
from jecga._kernels.order import argmin
from jecga._kernels.shapes import BoolScalar, Point, Points
from jecga.parts import Evaluated, Space

_HELD = 0.01  # the sum's variance among the members, of what independent variables would give
_PEERS = 3  # a variable is as unsettled as it is far from the nearest of so many others


class Conserved(NamedTuple):
    """An estimate of the weighted sum that the repair conserves."""

    weights: Point  # for variables in units of their ranges; of length 1

    @classmethod
    def begin(cls, space: Space) -> "Conserved":
        """Return the first estimate: the plain sum, which is the commonest."""
        return cls(_unit(space.width / space.scale.max()))

    def tell(self, batch: Evaluated, population: Members, space: Space) -> "Conserved":
        """Return the estimate moved by steepest descent, towards a sum that no trial changed."""
        parents = population.parents(len(batch.points))
        steps = (batch.points - take(population.points, parents)) / space.scale
        rounding = jnp.finfo(steps.dtype).eps
        steps /= jnp.sqrt(jnp.sum(steps**2, axis=1, keepdims=True) + rounding)
        repaired = jnp.maximum(batch.fitness, take(population.fitness, parents)) < jnp.inf
        steps = jnp.where(repaired[:, None], steps, 0)
        gradient = (steps @ self.weights) @ steps
        step = gradient * (gradient @ gradient) / jnp.sum((steps @ gradient) ** 2)
        weights = _unit(self.weights - step)
        return pick(weights @ weights > 0.5, Conserved(weights), self)

    def balanced(
        self, key: PRNGKeyArray, trials: Points, population: Members, space: Space
    ) -> Points:
        """Return each trial with one more variable changed, if one can restore its parent's sum."""
        (peer_key, choice_key), rows = draw.split(key), len(trials)
        trials, parents = space.confine(trials), take(population.points, population.parents(rows))
        weights = self.weights / space.scale
        restoring = parents - ((trials - parents) @ weights)[:, None] / weights
        able = (trials == parents) & (space.lower <= restoring) & (restoring <= space.upper)
        gaps = jnp.full_like(trials, jnp.inf)
        for peers in draw.below(peer_key, (_PEERS, rows), population.size):
            gaps = jnp.minimum(gaps, abs(take(population.points, peers) - parents))
        # The first of exponential clocks to ring is a draw in proportion to their rates.
        rates = able * (gaps + space.resolution(space.start_lower, COLLAPSED)) * abs(weights)
        promptness = rates / -jnp.log(draw.uniform(choice_key, trials.shape).astype(np.float32))
        chosen = able & (promptness == promptness.max(axis=1, keepdims=True))
        return jnp.where(chosen & self._holds(population, space), restoring, trials)

    def _holds(self, population: Members, space: Space) -> BoolScalar:
        """Return whether the members share the sum. Many repairs conserve none."""
        best = take(population.points, argmin(population.fitness))
        terms = (population.points - best) * (self.weights / space.scale)
        terms = jnp.where((population.living & (population.fitness < jnp.inf))[:, None], terms, 0)
        return jnp.sum(terms.sum(axis=1) ** 2) < _HELD * jnp.sum(terms**2)


def _unit(vector: Point) -> Point:
    """Return the vector scaled to a length of 1."""
    return vector / jnp.sqrt(vector @ vector)
