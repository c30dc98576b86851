"""The settings by which `auto` shares its budget."""

import jax.numpy as jnp

from jecga._kernels.shapes import Scalar
from jecga.parts._settings import Part, number

_LEAST_LOCAL = 1e-12


class Schedule(Part):
    """The weights with which `auto`'s searches start.

    A share of 0 turns its searches off, unless one of them is the only search that can work.

    Attributes:
        local_share: The weight of the descents and of MA-ES with its usual population.
        mixing_share: The weight of mixing, and among many variables of coordinate jumps.
        global_share: The weight of the searches with large populations.
        leader_bonus: How much weight a search gains by improving the best point. At 1 it is none.
        abandon: The larger it is, the sooner an evolution strategy is given up whose values are
            close together and far from the best.
    """

    local_share: float = number(0.15, 0, 1, above=True)
    mixing_share: float = number(0.2, 0, 1)
    global_share: float = number(0.65, 0, 1)
    leader_bonus: float = number(3.0, 1, 1000)
    abandon: float = number(0.01, 0, 1)

    @property
    def local(self) -> Scalar:
        """The local share, kept from underflowing, since its searches must always be there."""
        return jnp.maximum(self.local_share, _LEAST_LOCAL)
