"""What the two kinds of differential grouping share.

Two variables interact if changing both does not have the sum of the effects of changing each
(Munetomo and Goldberg's nonlinearity check). All changes go from one random point towards another.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jecga._algorithms.protocol import Context, Search
from jecga._algorithms.ranges import in_start_range
from jecga._kernels import draw
from jecga._kernels.shapes import BoolScalar, IntScalar, Labels
from jecga.parts import Space

# An interaction may not show around one point, and a discrete one often shows around only a few.
_QUIET, _QUIET_WITH_INTEGERS = 2, 24


class Grouping(Search[Context]):
    """A search that learns groups, in rounds that repeat until some find no further link.

    With noise, or without the budget for a round, all variables are one group.
    """

    groups: Labels  # for each variable, the lowest one of its group
    measured: BoolScalar  # the groups are not merely assumed
    allowance: IntScalar  # evaluations left
    quiet_left: IntScalar  # rounds that may yet find nothing; 0 once there is no further one

    @property
    def finished(self) -> BoolScalar:
        """Return whether it has nothing left to ask."""
        return self.quiet_left == 0

    def able(self, context: Context) -> BoolScalar:
        """Return whether it has more to ask."""
        return ~self.finished

    def reported_groups(self) -> tuple[Int[np.ndarray, "R D"], Bool[np.ndarray, " R"]]:
        """Return each run's groups, and whether they were measured and not merely assumed."""
        return jax.device_get((self.groups, self.measured))


def quiet_rounds(space: Space) -> IntScalar:
    """Return how many rounds without a new link end the grouping."""
    return jnp.int32(_QUIET if space.integer is None else _QUIET_WITH_INTEGERS)


def far_apart(key: PRNGKeyArray, space: Space) -> Float[Array, "2 D"]:
    """Return two random points of the start range that differ much in every variable."""
    place, distance = draw.uniform(key, (2, space.dim))
    distance, width = (distance + 1 / 2) / 2, space.start_upper - space.start_lower
    if space.integer is not None:  # a whole number of steps, so that the value does change
        distance = jnp.where(space.integer, jnp.round(distance * width) / width, distance)
    return in_start_range(jnp.stack([place, (place + distance) % 1]), space)
