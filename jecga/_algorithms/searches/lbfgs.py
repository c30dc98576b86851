"""L-BFGS, for the large groups among many variables.

We depart from the usual method in these ways. A time slice is one iteration, from wherever the
incumbent is. The line search is one step of many lengths at once. After a failure it forgets its
pairs.
"""

from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jecga._algorithms.numerics.differences import FORWARD, Measurement, balanced_difference
from jecga._algorithms.numerics.hessian import Pairs
from jecga._algorithms.numerics.sizes import whole_tiles
from jecga._algorithms.protocol import Search, Start, Status, Step
from jecga._algorithms.ranges import movable
from jecga._algorithms.searches.contexts import BlockContext
from jecga._kernels.control import pick, when
from jecga._kernels.shapes import BoolScalar, IntScalar, Point, Points
from jecga.parts import Evaluated, Space

_LENGTHS = 2.0 ** np.r_[-16:-4:2, -4:3:0.5, 3:7]  # of the direction, tried in one step
_TO_LEARN_MATRICES = 300  # evaluations for each variable: with fewer, gradients serve all groups


class Lbfgs(Search[BlockContext]):
    """An iteration measures the gradient at the incumbent, and then searches along one line."""

    pausable: ClassVar[bool] = False

    base: Measurement
    pairs: Pairs
    last_point: Point  # NaN if there is none to compare with
    last_gradient: Point
    direction: Point

    @classmethod
    def init(cls, step: Step) -> Self:
        """Return a placeholder with the shapes of this search."""
        return cls._afresh(movable(step.space))

    @classmethod
    def _afresh(cls, variables: Bool[Array, " D"]) -> Self:
        """Return a search of these variables that knows no curvature yet."""
        none = jnp.zeros(len(variables))
        base = Measurement.at(none, variables, none[0], FORWARD, none[0])
        return cls(base, Pairs.none(len(none)), none + jnp.nan, none, none)

    def prepare(self, context: BlockContext) -> Self:
        """Take the real variables of the large groups, or all real ones on a small budget."""
        hurried = context.task.budget < _TO_LEARN_MATRICES * context.space.dim
        return self._afresh((context.blocks.large | hurried) & movable(context.space))

    def able(self, context: BlockContext) -> BoolScalar:
        """Return whether it has any variable to move."""
        return self.base.variables.any()

    def start(self, start: Start, context: BlockContext) -> Self:
        """Begin to measure the gradient at the incumbent, whose value is known."""
        value, rounding = context.incumbent_fitness, context.grouping.round.rounding.relative
        curvature = self.pairs.curvature(abs(value))
        difference = balanced_difference(value, rounding, curvature)
        base = self.base.following(start.point, FORWARD, value, known=True)
        return self._replace(base=base._replace(difference=difference))

    def ask(self, context: BlockContext) -> tuple[Points, IntScalar]:
        """Return the points for the gradient, or once that is known, those along the line."""
        lengths = np.resize(_LENGTHS, context.rows).astype(self.direction.dtype)
        along = self.base.point + jnp.outer(lengths, self.direction * context.space.width)
        tests, wanted = self.base.ask(context.space, context.rows)
        return pick(wanted > 0, (tests, whole_tiles(wanted)), (along, jnp.int32(len(_LENGTHS))))

    def tell(self, batch: Evaluated, context: BlockContext) -> tuple[Self, Status]:
        """Enter a step's values. The line ends its turn, and a failed one resets its pairs."""
        searched, base = self.base.left <= 0, self.base.tell(batch.fitness, batch.counted)
        told = self._replace(base=base)
        told = when((base.left <= 0) & ~searched, lambda old: old._directed(context.space), told)
        failed = searched & ~(batch.fitness.min() < base.value)
        return when(failed, lambda _: self._afresh(base.variables), told), Status(searched)

    def _directed(self, space: Space) -> Self:
        """Learn from the gradient that has just been measured, and find the quasi-Newton step."""
        point, (gradient, _) = self.base.point, self.base.derivatives(space)
        s = self.base.variables * (point - self.last_point) / space.scale
        y = gradient - self.last_gradient
        pairs = pick(s @ y > 0, self.pairs.added(s, y), self.pairs)
        free = ~jnp.where(gradient > 0, point <= space.lower, point >= space.upper)
        # While no curvature is known, the longest trial takes the steepest variable one range far.
        hessian = pairs.hessian(abs(gradient).max() * _LENGTHS.item(-1), damping=0)
        step = hessian._replace(rows=free * hessian.rows).solver()(-gradient * free)
        return type(self)(self.base, pairs, point, gradient, jnp.nan_to_num(step))
