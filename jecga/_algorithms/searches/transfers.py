"""Iterated local search on integers, by moves that keep their total.

Under a fixed total or count, any change of one variable is infeasible. So most trials transfer an
amount from one variable to another. The others change one variable, and their violation shows its
weight in the total. Where no trial gains, a few forced moves kick it away from the best point, and
it descends again (Lourenço, Martin and Stützle, "Iterated Local Search", 2003).
"""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jecga._algorithms.constrained.feasibility import feasible_below, violation_in
from jecga._algorithms.numerics.sizes import LARGEST_BLOCK, TILES, default_population
from jecga._algorithms.protocol import Context, Search, Start, Status, Step
from jecga._kernels import draw
from jecga._kernels.control import pick
from jecga._kernels.index import take
from jecga._kernels.order import argmin
from jecga._kernels.shapes import BoolScalar, IntScalar, Point, Points, Scalar
from jecga.parts import Evaluated, Space

# Shares of the trials. Weights mislead under several constraints, so some transfers ignore them.
_SINGLE, _SINGLE_IF_INFEASIBLE, _UNWEIGHTED, _UNEQUAL = 0.1, 0.5, 0.25, 0.1
_LONGEST_UNIT, _WHOLE = 12, 1e-3  # of a weighted transfer; and how near to whole it must be
_SMALLNESS = 3  # the higher, the more of the amounts are 1
_PATIENCE = 2  # trials for each pair of variables
_MOST_KICKS = 6


class Transfers(Search[Context]):
    """One point that takes the best of some random transfers in each step."""

    point: Point
    fitness: Scalar
    weights: Point  # NaN until measured
    known: Scalar  # the run's best fitness, when it last had the budget
    idle: IntScalar  # trials since a gain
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
        outdone, fitness = ~(self.known <= context.incumbent_fitness), context.incumbent_fitness
        kicks = ~outdone * (2 + draw.below(context.key, (), jnp.int32(_MOST_KICKS - 1)))
        point = context.space.confine(start.point)
        fresh = type(self)(point, fitness, self.weights, fitness, 0 * kicks, kicks)
        return pick(outdone | self._is_stuck(context.space), fresh, self)

    def ask(self, context: Context) -> tuple[Points, int]:
        """Return trials that each raise one integer and lower another, or change only one."""
        (kind_key, place_key), space, point = draw.split(context.key), context.space, self.point
        rows = default_population(space.dim) if space.dim <= LARGEST_BLOCK else TILES[1]
        rows = context.rows if context.parallel else rows
        kind, side, *lengths = draw.uniform(kind_key, (4, rows, 1))
        to_raise, to_lower = _integers(space) * draw.uniform(place_key, (2, rows, space.dim))
        raised = _highest(to_raise * (point < space.upper))
        lowered = _highest(to_lower * (point > space.lower) * ~raised)

        def slack(chosen: Array, gap: Array) -> Float[Array, "N 1"]:
            return jnp.sum(chosen * jnp.minimum(gap, space.width), axis=1, keepdims=True)

        def amount(length: Array, most: Array) -> Float[Array, "N 1"]:
            return jnp.floor((most + 1) ** length**_SMALLNESS)

        above, below = slack(raised, space.upper - point), slack(lowered, point - space.lower)
        infeasible = self.fitness > feasible_below(self.fitness)
        single = kind < jnp.where(infeasible, _SINGLE_IF_INFEASIBLE, _SINGLE)
        weights = jnp.where(jnp.stack([raised, lowered]), self.weights, 0).sum(2, keepdims=True)
        units = _units(jnp.where(side < _UNWEIGHTED, 1, weights[0] / weights[1]))
        times = amount(lengths[0], jnp.floor(jnp.minimum(above / units[0], below / units[1])))
        paired = ~single & (kind < 1 - _UNEQUAL)
        up = jnp.where(paired, times * units[0], amount(lengths[0], above))
        down = jnp.where(paired, times * units[1], amount(lengths[1], below))
        up, down = up * ~(single & (side < 0.5)), down * ~(single & (side >= 0.5))
        return point + raised * up - lowered * down, rows

    def tell(self, batch: Evaluated, context: Context) -> tuple[Self, Status]:
        """Move to the best trial if it is no worse, and learn weights from single changes."""
        row = argmin(batch.fitness)
        value, kicked = take(batch.fitness, row), self.kicks > 0
        moves = (value <= self.fitness) | kicked & (value < feasible_below(value))
        idle = self.idle + batch.counted.sum(dtype=np.int32)
        told = type(self)(
            jnp.where(moves, take(batch.points, row), self.point),
            jnp.where(moves, value, self.fitness),
            self._weighed(batch),
            jnp.minimum(self.known, value),
            jnp.where(kicked | (value < self.fitness), 0, idle),
            self.kicks - kicked,
        )
        # Back at the best value after a kick, it would only try again what it has tried.
        returned = ~kicked & (self.known < self.fitness) & (value == self.known)
        told = told._replace(idle=jnp.where(returned, _patience(context.space), told.idle))
        return told, Status(told._is_stuck(context.space), returned=returned)

    def _weighed(self, batch: Evaluated) -> Point:
        """Return the variables' weights, updated by the violations that single changes caused."""
        steps = abs(batch.points - self.point)
        single = (jnp.sum(steps > 0, axis=1) == 1) & (violation_in(self.fitness) == 0)
        telling = (steps > 0) & (single & batch.counted)[:, None]
        weights = jnp.where(telling, violation_in(batch.fitness)[:, None] / steps, 0).max(axis=0)
        return jnp.where(weights > 0, weights, self.weights)

    def _is_stuck(self, space: Space) -> BoolScalar:
        """Return whether the descent has gone on for too long without a gain."""
        return self.idle >= _patience(space)


def _integers(space: Space) -> Bool[Array, " D"]:
    """Return which variables are integers that can move."""
    return (space.lower < space.upper) & (space.integer is not None and space.integer)


def _patience(space: Space) -> IntScalar:
    """Return the trials without a gain after which a descent is stuck."""
    return _PATIENCE * _integers(space).sum(dtype=np.int32) ** 2


def _units(ratio: Float[Array, "N 1"]) -> tuple[Float[Array, "N 1"], Float[Array, "N 1"]]:
    """Return the least whole steps up and down that cancel at this ratio of weights, or ones."""
    down = ratio * jnp.arange(1.0, _LONGEST_UNIT + 1)
    whole = (abs(down - jnp.round(down)) < _WHOLE) & (down > 0.5)
    up = 1 + jnp.argmax(whole, axis=1, keepdims=True).astype(float)
    return up, jnp.where(whole.any(axis=1, keepdims=True), jnp.round(up * ratio), 1)


def _highest(scores: Points) -> Bool[Array, "N D"]:
    """Return where each row has its highest score, if that is above 0."""
    return (scores == scores.max(axis=1, keepdims=True)) & (scores > 0)
