"""The ranges in which the constraints' values must lie."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jecga.parts import Evaluated


class Limits(NamedTuple):
    """For the inequalities, and then the equalities."""

    lower: Float[Array, " M"]
    upper: Float[Array, " M"]

    @classmethod
    def of(cls, inequalities: int, tolerances: Float[np.ndarray, " E"], real: Any) -> "Limits":
        band = tolerances.astype(real)
        band = np.where(band > tolerances, np.nextafter(band, real(0)), band)
        sides = np.c_[np.repeat([[-np.inf], [0]], inequalities, axis=1), [-band, band]]
        return cls._make(sides.astype(real))

    def excess(self, values: Any, xp: Any = jnp) -> Any:
        """How far each lies outside: infinitely far for NaN."""
        with np.errstate(invalid="ignore"):
            below = xp.where(values < self.lower, self.lower - values, 0)
            excess = xp.where(values > self.upper, values - self.upper, below)
        return xp.where(xp.isnan(values), xp.inf, excess)

    def narrowed(self, margin: Float[Array, " M"]) -> "Limits":
        margin = jnp.minimum(margin, (self.upper - self.lower) / 2)
        return Limits(self.lower + margin, self.upper - margin)


class ConstrainedBatch(NamedTuple):
    """What a phase is told if there are constraints. The batch's fitness ignores them."""

    batch: Evaluated
    constraints: Float[Array, "N M"]
