"""The arrays of a fit, and the few operations on them that work in both NumPy and JAX.

Axes: F data sets, S slots of each, P parameters, D free parameters, L of those that the model is
linear in, N that it is not, M residuals.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

T = TypeVar("T")
Function = Callable[..., Any]

Values = Float[np.ndarray, "... P"]  # all parameters, in the model's order
Points = Float[Any, "... D"]  # the free ones, in the search's order
Curves = Float[Any, "... M"]
Vectors = Float[Any, "... K"]
Matrices = Float[Any, "... K K"]
PerSet = Float[Any, " F"]
PerSlot = Float[Any, "F S"]
Counts = Int[Any, " F"]
SetMask = Bool[Any, " F"]
SlotMask = Bool[Any, "F S"]
Mask = Bool[Any, "..."]
Floats = Float[Any, "..."]


def chosen(mask: Mask, new: T, old: T) -> T:
    """Return `new` where the mask holds, else `old`. They are pytrees with its axes first."""
    xp = mask.__array_namespace__()
    return jax.tree.map(lambda one, other: xp.where(mask.T, one.T, other.T).T, new, old)


def finite_or(values: Vectors, other: Any) -> Vectors:
    """Return the values, with `other` in place of those that are NaN or infinite."""
    xp = values.__array_namespace__()
    return xp.where(xp.isfinite(values), values, other)


def times(matrices: Float[Any, "... J K"], vectors: Vectors) -> Float[Any, "... J"]:
    """Multiply each matrix by its vector, in a form that XLA fuses with other arithmetic."""
    return (matrices * vectors[..., None, :]).sum(-1)


def diagonal_of(matrices: Matrices) -> Vectors:
    """Return the diagonal of each matrix."""
    return matrices.diagonal(0, -2, -1)
