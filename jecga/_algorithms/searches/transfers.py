"""Iterated local search on integers, by moves that keep their total.

Under a fixed total or count, any change of one variable is infeasible. So most trials transfer an
amount from one variable to another. The others change one variable, and their violation shows its
weight in the total. Where no trial gains, a few forced moves kick it away from the best point, and
it descends again (Lourenço, Martin and Stützle, "Iterated Local Search", 2003).
"""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jecga._algorithms.constrained.feasibility import feasible_below, violation_in
from jecga._algorithms.numerics.sizes import LARGEST_BLOCK, TILES, default_population
from jecga._algorithms.protocol import Context, Search, Start, Status, Step
from jecga._algorithms.ranges import movable
from jecga._kernels import draw
from jecga._kernels.control import pick
from jecga._kernels.index import take
from jecga._kernels.order import argmin
from jecga._kernels.shapes import BoolScalar, IntScalar, Point, Points, Scalar
from jecga.parts import Evaluated, Space

# The share of the trials that change one variable. As many ignore the weights, which mislead under
# several constraints.
_SINGLE = 0.15
_PATIENCE = 3  # trials for each pair of variables
_MOST_KICKS = 6


class Transfers(Search[Context]):
    """One point that takes the best of some random transfers in each step."""

    point: Point
    fitness: Scalar
    weights: Point  # NaN until measured
    known: Scalar  # the run's best fitness, when it last had the budget
    patience: IntScalar  # trials left before it is stuck
    kicks: IntScalar  # steps left in which it moves even to a worse point

    @classmethod
    def applies(cls, step: Step) -> bool:
        """Return whether the problem has both constraints and integers."""
        return step.constrained and step.space.integer is not None

    @classmethod
    def init(cls, step: Step) -> Self:
        """Return a state that knows no point and no weights yet."""
        point, unknown, zero = step.space.start_lower, jnp.full((), jnp.nan, float), jnp.int32(0)
        return cls(point, unknown, point + unknown, unknown, zero, zero)

    def able(self, context: Context) -> BoolScalar:
        """Return whether two integers can move, and the values have no noise."""
        return ~context.task.noisy & (_integers(context.space).sum() > 1)

    def start(self, start: Start, context: Context) -> Self:
        """Resume, unless it is stuck or others have found a better point."""
        space, fitness = context.space, context.incumbent_fitness
        outdone = ~(self.known <= fitness)
        kicks = ~outdone * (2 + draw.below(context.key, (), jnp.int32(_MOST_KICKS - 1)))
        point = space.confine(start.point)
        fresh = type(self)(point, fitness, self.weights, fitness, _patience(space), kicks)
        return pick(outdone | (self.patience <= 0), fresh, self)

    def ask(self, context: Context) -> tuple[Points, int]:
        """Move one variable in each row, and a second the other way to make up for it."""
        (kind_key, place_key), space, point = draw.split(context.key), context.space, self.point
        rows = default_population(space.dim) if space.dim <= LARGEST_BLOCK else TILES[1]
        rows = context.rows if context.parallel else rows
        kind, side, length = draw.uniform(kind_key, (3, rows, 1))
        signs = jnp.where(jnp.stack([2 * side < 1, 2 * side >= 1]), 1, -1)
        slack = jnp.where(signs > 0, space.upper - point, point - space.lower).clip(max=space.width)
        scores = draw.uniform(place_key, slack.shape) * (_integers(space) & (slack > 0))
        chosen = (scores == scores.max(axis=2, keepdims=True)) & (scores > 0)
        slack, weights = (
            jnp.where(chosen, own, 0).sum(2, keepdims=True) for own in (slack, self.weights)
        )
        ratio = weights[0] / weights[1]
        ratio = jnp.where(jnp.isfinite(ratio) & (kind < 1 - _SINGLE), ratio, 1)
        amount = jnp.floor((slack.min(axis=0) + 1) ** length**2)  # most are small
        infeasible = self.fitness > feasible_below(self.fitness)
        paired = kind > jnp.where(infeasible, 1 / 2, _SINGLE)
        amounts = jnp.stack([amount, paired * jnp.round(amount * ratio)])
        return point + jnp.sum(chosen * signs * amounts, axis=0), rows

    def tell(self, batch: Evaluated, context: Context) -> tuple[Self, Status]:
        """Move to the best trial if it is no worse, and learn weights from single changes."""
        value, kicked = batch.fitness.min(), self.kicks > 0
        moves = (value <= self.fitness) | kicked & (value < feasible_below(value))
        best = take(batch.points, argmin(batch.fitness)), value
        steps = abs(batch.points - self.point)
        single = (
            batch.counted & (jnp.sum(steps > 0, axis=1) == 1) & (violation_in(self.fitness) == 0)
        )
        weights = jnp.where((steps > 0).T & single, violation_in(batch.fitness) / steps.T, 0).max(1)
        patience = self.patience - batch.counted.sum(dtype=np.int32)
        patience = jnp.where(kicked | (value < self.fitness), _patience(context.space), patience)
        # Back at the best value after a kick, it would only try again what it has tried.
        returned = ~kicked & (self.known < self.fitness) & (value == self.known)
        told = type(self)(
            *pick(moves, best, (self.point, self.fitness)),
            jnp.where(weights > 0, weights, self.weights),
            jnp.minimum(self.known, value),
            ~returned * patience,
            self.kicks - kicked,
        )
        return told, Status(told.patience <= 0, returned=returned)


def _integers(space: Space) -> Bool[Array, " D"]:
    """Return which variables are integers that can move."""
    return (space.lower < space.upper) & ~movable(space)


def _patience(space: Space) -> IntScalar:
    """Return the trials without a gain after which a descent is stuck."""
    return _PATIENCE * _integers(space).sum(dtype=np.int32) ** 2
