"""Finishing a Gaussian's work by descents, which take a small part of its evaluations.

Once it is narrow, it waits for two descents from opposite sides of it. If they end together, it
lies in one smooth basin, whose bottom they have found. On ripples, kinks or steps they end apart,
and it goes on.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jecga._algorithms.auto.bounds import fold
from jecga._algorithms.auto.descent import Descent
from jecga._algorithms.auto.gaussian import Gaussian
from jecga._run.task import Task
from jecga.parts import Evaluated, Space

_NARROW, _NARROWER = 0.02, 0.1  # of the range at first, and of the last at each further attempt
_LEAST_BUDGET = 200  # times D^2: an attempt that fails can cost a tenth of that
_MOST_SPENT = 0.2  # of the epoch, for there to be a further attempt
_MOST_ITERATIONS = 8  # for each variable: along a kink, a descent can creep on for long
_SAME_PLACE = 0.1  # of a deviation
# Two values are the same if only rounding parts them, or a small part of their gap to the record.
_ROUNDING, _OF_THE_GAP = 100, 0.01


class Finish(NamedTuple):
    under_way: Int[Array, ""]  # the first descent or the second; otherwise 0
    narrow: Float[Array, ""]  # the deviation at which they are next due
    spent: Int[Array, ""]
    point: Float[Array, " D"]  # where the last one ended
    value: Float[Array, ""]

    @classmethod
    def begin(cls, dim: int) -> "Finish":
        zero = jnp.int32(0)
        return cls(zero, jnp.full((), _NARROW, float), zero, jnp.zeros(dim), jnp.zeros(()))

    def due(self, gaussian: Gaussian, length: Int[Array, ""], task: Task) -> Bool[Array, ""]:
        """In an epoch that has taken `length` evaluations."""
        affordable = task.budget >= _LEAST_BUDGET * task.space.dim**2
        affordable &= self.spent < _MOST_SPENT * length
        return affordable & ~task.noisy & (_widest(gaussian, task.space) < self.narrow)

    def next_descent(self, gaussian: Gaussian, space: Space) -> Descent:
        side = jnp.where(self.under_way == 0, 1, -1) * gaussian.step * gaussian.factor.sum(axis=0)
        return Descent.begin(fold(gaussian.mean + side, space), _widest(gaussian, space), space)

    def charged(self, batch: Evaluated) -> "Finish":
        spent = (self.under_way > 0) * batch.counted.sum(dtype=np.int32)
        return self._replace(spent=self.spent + spent)

    def done_with(self, descent: Descent) -> Bool[Array, ""]:
        too_long = descent.iterations > _MOST_ITERATIONS * len(self.point)
        return (self.under_way > 0) & (descent.over | too_long)

    def agrees(
        self, descent: Descent, gaussian: Gaussian, record: Float[Array, ""], space: Space
    ) -> Bool[Array, ""]:
        """Whether this is the second descent, and has ended where the first did."""
        near = abs(descent.point - self.point) <= _SAME_PLACE * gaussian.deviation * space.width
        drop, gap = descent.first_value - descent.value, descent.value - record
        rounding = jnp.finfo(drop.dtype).eps * (_ROUNDING * abs(self.value) + drop)
        level = abs(descent.value - self.value) <= jnp.maximum(_OF_THE_GAP * gap, rounding)
        return (self.under_way == 2) & descent.over & near.all() & level

    def after(self, descent: Descent) -> "Finish":
        """A descent that was cut short is the last: others would creep along the same kinks."""
        begins = self.under_way == 0
        goes_on = begins | descent.over
        under_way = goes_on * ((self.under_way + 1) % 3)
        narrow = goes_on * jnp.where(begins, _NARROWER * self.narrow, self.narrow)
        return Finish(under_way, narrow, self.spent, descent.point, descent.value)


def _widest(gaussian: Gaussian, space: Space) -> Float[Array, ""]:
    return jnp.max(gaussian.deviation * (space.width > 0))
