"""How close is close enough: for two calls of a user's function, and for an equality."""

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

# Shares of a value. A function may sum 32-bit numbers in another order from call to call, and
# with all of its arithmetic in 32 bits it loses more.
SAME_MODE, OTHER_MODE = 1e-5, 1e-3
_CANCELLED = 0.1  # of the rounding of a usual value, which is what remains near zero

USUAL, TIGHT = 1e-4, 1e-8  # the tolerances of an equality in `Problem` and in `minimize`
SIZE_POINTS = 5  # at which an equality is evaluated to show the size of its terms
_SMALL = 1e-3  # the unit of an equality whose terms are smaller shrinks with them
_TINY = 1e-2  # below this size, the usual tolerance would be over a hundredth of the terms


def agree(
    one: ArrayLike, other: ArrayLike, usual: ArrayLike, rounding: float = SAME_MODE
) -> Bool[np.ndarray, "..."]:
    """Tell for each pair of values whether they differ by no more than rounding.

    Args:
        one, other: the values. NaN agrees with NaN, and an infinity with itself.
        usual: the size of the function's values elsewhere. A value near zero is often a difference
            of terms of that size, and has their rounding.
        rounding: `OTHER_MODE` if one call was made in JAX's 64-bit mode and the other was not.
    """
    return np.isclose(one, other, rounding, _CANCELLED * rounding * np.abs(usual), equal_nan=True)


def unit_for(size: Float[np.ndarray, " E"]) -> Float[np.ndarray, " E"]:
    """Return the unit in which each equality is met to `TIGHT`, given the size of its terms."""
    return np.where(size > 0, np.minimum(size / _SMALL, 1), 1)


def is_tiny(values: Float[np.ndarray, "..."]) -> Bool[np.ndarray, "..."]:
    """Mark the values of equalities that are too small for the usual tolerance, or are NaN."""
    return ~(abs(values) >= _TINY)


def default_tolerances(values: Float[np.ndarray, "n E"]) -> Float[np.ndarray, " E"]:
    """Return a tolerance for each equality, from its values at a few points."""
    with np.errstate(all="ignore"):
        # What rounding leaves of an equality that always holds is tiny, and has few digits.
        rounding = (np.frexp(values)[0] * 2**10 % 1 == 0) & (abs(values) < 1e-12)
        telling = np.ma.array(abs(values), mask=rounding | ~np.isfinite(values))
        size = np.ma.median(telling, axis=0).filled(1)
    # A power of ten, so that a checkpoint finds the same tolerance again.
    return np.where(is_tiny(size), TIGHT * unit_for(10 ** np.floor(np.log10(size))), USUAL)
