"""How closely an equality must be met, where the user has not said."""

import numpy as np
from jaxtyping import Bool, Float

USUAL, TIGHT = 1e-4, 1e-8  # those of `Problem` and of `minimize`
_SMALL = 1e-3  # the unit of an equality whose terms are smaller shrinks with them
_TINY = 1e-2  # below this size, the usual tolerance would be over a hundredth of the terms


def unit_for(size: Float[np.ndarray, " E"]) -> Float[np.ndarray, " E"]:
    """Return the unit in which each equality is met to `TIGHT`, given the size of its terms."""
    return np.where(size > 0, np.minimum(size / _SMALL, 1), 1)


def is_tiny(values: Float[np.ndarray, "..."]) -> Bool[np.ndarray, "..."]:
    """Mark the values that are too small for the usual tolerance, or that tell no size."""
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
