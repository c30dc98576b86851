"""The data of an economic dispatch problem. Outputs are in MW, and costs in money per hour."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

PerUnit = Float[np.ndarray, " D"]  # one number for each generating unit
Span = tuple[float, float]  # the two ends of a range of outputs


class Units(NamedTuple):
    """The output limits and the cost coefficients of the generating units."""

    pmin: PerUnit
    pmax: PerUnit
    quadratic: PerUnit
    linear: PerUnit
    constant: PerUnit
    amplitude: PerUnit
    frequency: PerUnit


class Fleet(NamedTuple):
    """All that a file says about its generating units."""

    names: list[str]
    units: Units
    segments: list[list[Span]]  # the outputs that each unit's ramps and zones allow, ascending
    power: str  # the measuring unit in which the file gives the limits, such as "kW"
    load: float | None = None  # the demand, if the file gives one


class Losses(NamedTuple):
    """The coefficients B, B0 and B00 of Kron's formula for transmission losses."""

    quadratic: Float[np.ndarray, "D D"]  # symmetric
    linear: PerUnit
    constant: Float[np.ndarray, ""]

    def at(self, power: Any) -> Any:
        """Return the MW that the network loses when the units have these outputs."""
        return power @ (self.quadratic @ power + self.linear) + self.constant


def delivered(power: Any, losses: Losses | None) -> Any:
    """Return the MW that reach the consumers: the sum of the outputs, less any losses."""
    return power.sum() if losses is None else power.sum() - losses.at(power)
