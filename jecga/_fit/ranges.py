"""Where in its range a parameter changes the shape of the model, and how many basins it may have.

As a parameter goes through its range, the model's normalized curve goes along a path. The length of
that path, over its radius, is about the number of unlike shapes that the parameter can give: a few
for a rate, and thousands for a period. Values are mostly drawn evenly along the path, as by
Jeffreys's prior. So a rate with a bound of 1e20 is drawn where the data can show it, and a period
evenly in frequency.
"""

import numpy as np
from jaxtyping import Bool

from jecga._fit.parameters import Parameters
from jecga._fit.residuals import Residuals
from jecga._fit.shapes import Curves, Floats, Points, finite_or, length_of

_EVEN_CELLS = 12
_DECADES = np.r_[0.5:2:0.5, 2, 3, 4:330:2]  # below the larger bound, at which other cells end
_DEEPEST = 1e-16  # of that bound or of 1, whichever is smaller: the end of the last cell
# The shares of the values that are drawn along the path, evenly, and alike for each cell.
_ALONG, _EVENLY, _BY_CELL = 0.55, 0.3, 0.15
_CONTEXTS = 3  # at most: the settings of the other parameters, for which the path is measured
_SHORT, _LONG = 1e-4, 0.1  # steps, as shares of a cell
_JUMP = 0.3  # of the change in the long step: if the short one foretells it worse, there is a jump
_USUAL_BASINS, _MOST_BASINS = 8, 8192  # the first stands for those that were not measured


class Ranges:
    """A distribution for each free parameter, in the search's order.

    Attributes:
        origin: a point whose linear parameters are as near 0 as they can be, since large ones
            would add rounding.
        generic: one at which those are near 1, so that each term of the model shows.
        basins: about how many each parameter has, and 0 for a linear one.
        jumps: marks the parameters that have a basin between any two points of the data.
    """

    def __init__(
        self,
        residuals: Residuals,
        parameters: Parameters,
        usable: Bool[np.ndarray, " M"],
        calls: int,
    ) -> None:
        """Measure the paths at the `usable` residuals, if so many `calls` of the model allow it."""
        _, _, lower, upper, logarithmic = (
            side[..., residuals.order] for side in (*parameters.box[:4], parameters.logarithmic)
        )
        self.origin = np.clip(0, lower, upper)
        self.generic = np.copysign(1, lower + upper).clip(lower, upper)
        self.basins, self.jumps = np.zeros(residuals.dim), np.zeros(residuals.dim, bool)
        self._units = _DEEPEST * np.maximum(-lower, upper).clip(None, 1)
        self._ends, self._shares, weights = {}, dict[int, Floats](), {}
        for place in range(residuals.linear, residuals.dim):
            ends = _ends_of_cells(lower[place], upper[place], self._units[place])
            self._ends[place] = logs = np.arcsinh(ends / self._units[place])
            even = np.diff(logs if logarithmic[place] else ends)
            weights[place] = _EVENLY * even / even.sum() + _BY_CELL / len(even)
            self._weigh(place, weights[place])
        self._lower, self._upper = lower, upper

        cost = 3 * sum(map(len, weights.values()))
        contexts = min(_CONTEXTS, len(weights), calls // max(cost, 1))
        random = np.random.default_rng(0)
        for _ in range(contexts):
            for place, own in weights.items():
                around = self.at(random.uniform(0.2, 0.95, residuals.dim), self.generic)
                lengths, jumps = self._measured(residuals, around, place, usable)
                own += _ALONG / contexts * finite_or(lengths / lengths.sum(), 0)
                self._weigh(place, own)
                self.jumps[place] |= jumps
                self.basins[place] = max(self.basins[place], lengths.sum())
        # One that has shown no effect may have none but near the optimum, as an edge of a box.
        unknown = (self.basins == 0) & (np.arange(residuals.dim) >= residuals.linear)
        self.jumps |= unknown & (contexts > 0)
        least = np.maximum(_USUAL_BASINS * unknown, self.jumps * usable.sum() / 2)
        self.basins = self.basins.clip(least).clip(0, _MOST_BASINS)

    def at(self, shares: Points, linear: Points | None = None) -> Points:
        """Return the points at these quantiles, with linear parameters as in `linear`, or 0."""
        points = np.zeros(shares.shape) + (self.origin if linear is None else linear)
        for place, ends in self._ends.items():
            logs = np.interp(shares[..., place], self._shares[place], ends)
            points[..., place] = np.sinh(logs) * self._units[place]
        return points.clip(self._lower, self._upper)

    def shares_of(self, points: Points) -> Points:
        """Return the quantiles at which the points lie, and 0 for their linear parameters."""
        shares = np.zeros(points.shape)
        for place, ends in self._ends.items():
            logs = np.arcsinh(points[..., place] / self._units[place])
            shares[..., place] = np.interp(logs, ends, self._shares[place])
        return shares

    def _weigh(self, place: int, weights: Floats) -> None:
        """Give the cells of a parameter these weights."""
        self._shares[place] = np.r_[0, weights.cumsum()] / weights.sum()

    def _measured(
        self, residuals: Residuals, around: Points, place: int, usable: Bool[np.ndarray, " M"]
    ) -> tuple[Floats, bool]:
        """Return the path's length in each cell of a parameter, and whether the model jumps."""
        ends = self._ends[place]
        logs = ends[:-1] + np.diff(ends) * (0.47 + np.array([[0], [_SHORT], [_LONG]]))
        points = np.tile(around, (logs.size, 1))
        points[:, place] = np.sinh(logs.ravel()) * self._units[place]
        curves = residuals.curves(residuals.clipped(points))[:, usable]
        shapes = _normalized(curves).reshape(*logs.shape, -1)
        short, long = (shapes[1] - shapes[0]) / _SHORT, (shapes[2] - shapes[0]) / _LONG
        sound = shapes[0, np.isfinite(shapes[0]).all(1)]
        radius = length_of(sound - sound.sum(0) / len(sound)).max(initial=0)
        rounding = 10 * residuals.precision / _SHORT
        lengths = np.fmax(length_of(short) - rounding, length_of(long))
        lengths = finite_or(lengths / radius, 0) * (radius > rounding * _SHORT * 100)
        surprises = length_of(long - short) > _JUMP * length_of(long) + rounding
        # In a cell that is wide or holds many basins, the long step surprises without a jump.
        jumps = surprises & (length_of(short) < length_of(long)) & (np.diff(ends) < 1.2)
        jumps |= surprises & (length_of(short) <= rounding)
        return lengths, bool(lengths[jumps].sum() > lengths.sum() / 3)


def _ends_of_cells(lower: float, upper: float, unit: float) -> Floats:
    """Cut a range into cells: even ones, and towards 0 ever smaller ones down to `unit`."""
    sizes = max(-lower, upper) * 0.1**_DECADES
    near_zero = np.outer([-1, 1], sizes[sizes > unit]).ravel()
    return np.unique(
        np.r_[np.linspace(lower, upper, _EVEN_CELLS + 1), near_zero].clip(lower, upper)
    )


def _normalized(curves: Curves) -> Curves:
    """Return the curves with a length of 1, or as NaN."""
    curves = curves / abs(curves).max(-1, keepdims=True)  # or their squares might overflow
    return curves / length_of(curves)[:, None]
