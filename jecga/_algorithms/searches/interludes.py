"""Two steps of a run of many variables that are on no arm's account, in the form of searches."""

from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jecga._algorithms.numerics.sizes import whole_tiles
from jecga._algorithms.protocol import Context, Search, Status, Step
from jecga._algorithms.ranges import anywhere
from jecga.parts import Evaluated

_TO_FIND_A_VALUE = 0.1  # of the budget, for random points while all have failed
_MERGED = 1, 0.5, 0.25, 2  # of the way to all suggestions at once: linked ones may overshoot


class FirstPoints(Search[Context]):
    """The user's, and then random ones until one has a value."""

    pausable: ClassVar[bool] = False

    told: Int[Array, ""]

    @classmethod
    def init(cls, step: Step) -> Self:
        return cls(jnp.int32(0))

    def ask(self, context: Context) -> tuple[Float[Array, "N D"], Int[Array, ""]]:
        task, left = context.task, context.task.given - self.told
        points = task.with_given(anywhere(context.key, context.rows, task.space), self.told)
        return points, whole_tiles(jnp.where(left < 0, context.rows, left.clip(1, context.rows)))

    def tell(self, batch: Evaluated, context: Context) -> tuple[Self, Status]:
        told = self.told + batch.counted.sum(dtype=np.int32)
        done = (told >= context.task.given) & has_a_start(context)
        return self._replace(told=told), Status(done, iterated=False)


class Merge(Search[Context]):
    """Evaluates the suggestions that a time slice has left in the incumbent."""

    pausable: ClassVar[bool] = False

    @classmethod
    def init(cls, step: Step) -> Self:
        return cls()

    def ask(self, context: Context) -> tuple[Float[Array, "N D"], int]:
        merged, best = context.incumbent, context.history.best_point
        shares = np.array(_MERGED, merged.dtype)[:, None]
        return merged + (1 - shares) * (best - merged), len(shares)

    def tell(self, batch: Evaluated, context: Context) -> tuple[Self, Status]:
        return self, Status(True, iterated=False)


def has_a_start(step: Step) -> Bool[Array, ""]:
    """Whether some point has a value, or else random ones have been tried for long enough."""
    found = step.history.best_fitness < jnp.finfo(step.history.best_fitness.dtype).max
    return found | (step.history.evaluations > _TO_FIND_A_VALUE * step.task.budget)
