"""How finely an objective's values can be trusted, measured from the values themselves.

Along a short line a smooth function has next to no fourth differences, so what is left is rounding
or noise (Moré and Wild, "Estimating Computational Noise", 2011).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jecga._algorithms.numerics.sizes import ROWS
from jecga._kernels.shapes import Floats, Scalar, Values

# Three lines of points that fill one step, as shares of the way from one point to another.
LINES = np.outer([1e-11, 1e-8, 1e-5], range(ROWS // 3))
_MEDIAN_DIFFERENCE = 5.6  # of the fourth order, for errors with a deviation of 1
_DEVIATIONS = 32  # four errors add up, the estimate is rough, and one false link joins two groups
COARSEST = 1e-6  # relative rounding: float32's. More than that is cancellation, and does not grow


class Rounding(NamedTuple):
    """The error of the values near one point."""

    value: Scalar
    deviation: Scalar

    @classmethod
    def of(cls, values: Values) -> "Rounding":
        """Estimate it from the values along `LINES`."""
        each = jnp.median(abs(jnp.diff(values.reshape(LINES.shape), 4)), axis=1)
        # A line that is too short shows nothing, and one that is too long shows the function.
        least = jnp.nan_to_num(jnp.where(each > 0, each, jnp.inf).min(), posinf=0)
        return cls(values[0], least / _MEDIAN_DIFFERENCE)

    @property
    def relative(self) -> Floats:
        """Return the error as a share of a value, which is at least that of a float."""
        share = jnp.nan_to_num(self.deviation / abs(self.value))
        return share.clip(jnp.finfo(share.dtype).eps, COARSEST)

    def tolerance(self, largest: Floats, dim: int) -> Floats:
        """Return what rounding can explain in a sum of four values of up to this size.

        The values are taken to be sums of about `dim` terms themselves.
        """
        measured = jnp.maximum(self.deviation, self.relative * largest)
        return _DEVIATIONS * measured + dim**0.5 * blur(largest)


def blur(value: Floats) -> Floats:
    """Return the size of differences from `value` that are too small to rank by."""
    return 4 * jnp.finfo(value.dtype).eps * abs(value)
