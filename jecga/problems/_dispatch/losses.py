"""Transmission losses by Kron's formula."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jecga._checks import InputError


class Losses(NamedTuple):
    """For outputs in MW."""

    quadratic: Float[np.ndarray, "D D"]  # symmetric
    linear: Float[np.ndarray, " D"]
    constant: Float[np.ndarray, ""]

    def at(self, power: Any) -> Any:
        return power @ (self.quadratic @ power + self.linear) + self.constant

    def marginal(self, power: Any) -> Any:
        return 2 * (self.quadratic @ power) + self.linear


def check_gains(
    losses: Losses, low: Float[np.ndarray, " D"], high: Float[np.ndarray, " D"]
) -> None:
    with np.errstate(all="ignore"):
        steepest = (
            2 * np.maximum(losses.quadratic * low, losses.quadratic * high).sum(1) + losses.linear
        )
    if not (steepest.max() < 1 and np.isfinite(losses.constant)):
        raise InputError(
            f"With these losses, a further MW from unit {steepest.argmax() + 1} can lose "
            f"{steepest.max():.3g} MW, which no network does. Check the table's scale, and "
            "loss_base (100 for per unit on 100 MVA, or 'MW')."
        )
