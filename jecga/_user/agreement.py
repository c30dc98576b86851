"""Whether two calls of a user's function gave the same value, but for rounding."""

import numpy as np
from jaxtyping import Bool
from numpy.typing import ArrayLike

# Shares of a value. A function may sum 32-bit numbers in another order from call to call, and
# with all of its arithmetic in 32 bits it loses more.
SAME_MODE, OTHER_MODE = 1e-5, 1e-3
_CANCELLED = 0.1  # of the rounding of a usual value, which is what remains near zero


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
