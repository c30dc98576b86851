"""The ranges in which the constraints' values must lie."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jecga.parts import Evaluated


class Limits(NamedTuple):
    """The range in which each constraint's value must lie, with the inequalities first."""

    lower: Float[Array, " M"]
    upper: Float[Array, " M"]

    @classmethod
    def of(cls, inequalities: int, tolerances: Float[np.ndarray, " E"], real: Any) -> "Limits":
        """Return the limits of so many inequalities and of equalities, in the float type `real`."""
        band = tolerances.astype(real)
        band = np.where(band > tolerances, np.nextafter(band, real(0)), band)
        sides = np.c_[np.repeat([[-np.inf], [0]], inequalities, axis=1), [-band, band]]
        return cls._make(sides.astype(real))

    def excess(self, values: Any, xp: Any = jnp) -> Any:
        """Return how far each value lies outside its range, which for NaN is infinitely far."""
        with np.errstate(invalid="ignore"):
            below = xp.where(values < self.lower, self.lower - values, 0)
            excess = xp.where(values > self.upper, values - self.upper, below)
        return xp.where(xp.isnan(values), xp.inf, excess)

    def narrowed(self, margin: Float[Array, " M"]) -> "Limits":
        """Return the limits moved inwards by a margin, though never past their middle."""
        margin = jnp.minimum(margin, (self.upper - self.lower) / 2)
        return Limits(self.lower + margin, self.upper - margin)


class ConstrainedBatch(NamedTuple):
    """What a phase is told if there are constraints. The batch's fitness ignores them."""

    batch: Evaluated
    constraints: Float[Array, "N M"]
