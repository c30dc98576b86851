"""The first points of a run of many variables."""

from typing import ClassVar, Self

import jax.numpy as jnp

from jecga._algorithms.numerics.sizes import whole_tiles
from jecga._algorithms.protocol import Context, Search, Status, Step
from jecga._algorithms.ranges import anywhere
from jecga._kernels.shapes import BoolScalar, IntScalar, Points
from jecga.parts import Evaluated

_TO_FIND_A_VALUE = 0.1  # of the budget, for random points while all have failed


class InitialDesign(Search[Context]):
    """Evaluates the user's starting points, and then random ones until one has a value."""

    pausable: ClassVar[bool] = False

    @classmethod
    def applies(cls, step: Step) -> bool:
        """Return whether there is one slot. With `parallel`, spare rows do this job."""
        return not step.parallel

    @classmethod
    def init(cls, step: Step) -> Self:
        """Return the search, which has no state."""
        return cls()

    def able(self, context: Context) -> bool:
        """Return False, since the search has the first turn of a run and no other."""
        return False

    def ask(self, context: Context) -> tuple[Points, IntScalar]:
        """Return the next of the user's starting points, filled up with random ones."""
        task, left = context.task, context.task.given - context.spent
        points = task.with_given(anywhere(context.key, context.rows, task.space), context.spent)
        return points, whole_tiles(jnp.where(left < 0, context.rows, left.clip(1, context.rows)))

    def tell(self, batch: Evaluated, context: Context) -> tuple[Self, Status]:
        """Report that the search is done once all given points are in and some has a value."""
        done = (context.spent >= context.task.given) & has_a_start(context)
        return self, Status(done, iterated=False)


def has_a_start(step: Step) -> BoolScalar:
    """Return whether some point has a value, or random ones have been tried for long enough."""
    found = step.history.best_fitness < jnp.finfo(step.history.best_fitness.dtype).max
    return found | (step.history.evaluations > _TO_FIND_A_VALUE * step.task.budget)
