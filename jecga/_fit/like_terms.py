"""Finding a model's like terms, such as two peaks, which fit as well with their places swapped.

Where such terms have the same values, a change of either has the same effect. So their parameters
have parallel columns in the Jacobian, once those of the linear parameters are taken out. A new
order is only a proposal: the search keeps it if it fits as well.
"""

import contextlib

import numpy as np
from jaxtyping import Bool, Int

from jecga._fit.ranges import Ranges
from jecga._fit.residuals import Residuals
from jecga._fit.shapes import Flags, Points, finite_or, length_of

Group = Int[np.ndarray, "kinds terms"]  # the places of like terms' parameters

_OVERLAP = 0.3  # of each of two ranges, which they must have in common to be tried as alike
_APART = 1e-7  # like values differ by this share, since a model may divide by their difference
_STEP, _PARALLEL = 1e-3, 1e-6  # of each value; and the most that a cosine then lacks of 1
_SPAN = 1e-3  # the least relative singular value that counts among the linear parameters' columns


class LikeTerms:
    """The groups of like terms of a model.

    Attributes:
        groups: each has a row for each kind of parameter, such as the centres, and a column for
            each term. The kind with the most basins is first, and puts the terms in order.
        members: marks all their parameters.
    """

    def __init__(
        self, residuals: Residuals, ranges: Ranges, usable: Bool[np.ndarray, " M"], calls: int
    ) -> None:
        """Probe the model at the `usable` residuals, with at most so many `calls`."""
        self._residuals, self.groups = residuals, list[Group]()
        self.members = np.zeros(residuals.dim, bool)
        cost, (tied, any_alike) = residuals.dim + 1, _tied(residuals, ranges)
        if not any_alike or calls < cost:
            return
        steps = residuals.inward(tied, residuals.steps(tied, np.inf, _STEP)) - tied

        def parallel_at(point: Points) -> Bool[np.ndarray, "D D"]:
            curves = residuals.curves(residuals.clipped(point + np.r_[[0 * steps], np.diag(steps)]))
            columns = (curves[1:] - curves[0])[:, usable]
            columns = finite_or(columns / length_of(columns)[:, None], 0)
            linear = columns[: residuals.linear]
            columns = columns - columns @ np.linalg.pinv(linear, _SPAN) @ linear
            lengths = length_of(columns) * (np.arange(len(point)) >= residuals.linear)
            unit = finite_or(columns / lengths[:, None], 0) * (lengths > _PARALLEL)[:, None]
            return abs(unit @ unit.T) > 1 - _PARALLEL

        kinds = [
            np.flatnonzero(row) for row in np.unique(parallel_at(tied), axis=0) if sum(row) > 1
        ]
        kinds.sort(key=lambda kind: (-ranges.basins[kind].sum(), kind[0]))
        while kinds and (calls := calls - cost) >= cost:
            # The kinds that belong to the same terms part as one of these does.
            first, moved = kinds[0], tied.copy()
            moved[first[0]] += 30 * steps[first[0]]
            still = parallel_at(residuals.clipped(moved))
            apart = [kind is first or not still[*kind[:2]] for kind in kinds]
            group = [kind for kind, own in zip(kinds, apart, strict=True) if own]
            kinds = [kind for kind, own in zip(kinds, apart, strict=True) if not own]
            self.groups.append(np.array([kind for kind in group if len(kind) == len(first)]))
            self.members[self.groups[-1]] = True

    def ordered(self, points: Points, guesses: Points, held: Flags) -> Points:
        """Return the points with their terms where the guesses have them, or else in rising order.

        Terms with a parameter that is `held` stay, and so do those that the bounds keep in place.
        """
        points, lower, upper = points.copy(), self._residuals.lower, self._residuals.upper
        for group in (group for group in self.groups if not held[group].any()):
            from scipy.optimize import linear_sum_assignment  # it is slow to load

            # The axes are data sets, kinds, places, and the terms that may go there.
            values, wished = points[:, group][:, :, None], guesses[:, group][..., None]
            gaps = finite_or((values - wished) ** 2, 0)
            costs = finite_or(gaps / gaps.max((2, 3), keepdims=True), 0).sum(1)
            ranks = values[:, 0].argsort().argsort()
            costs -= 1e-9 * np.arange(group.shape[1])[:, None] * ranks
            costs[
                ((values < lower[group][..., None]) | (values > upper[group][..., None])).any(1)
            ] = np.inf
            for point, own in zip(points, costs, strict=True):
                with contextlib.suppress(ValueError):  # of a data set that has no fit
                    point[group] = point[group[:, linear_sum_assignment(own)[1]]]
        return points


def _tied(residuals: Residuals, ranges: Ranges) -> tuple[Points, bool]:
    """Return a point where like ranges have like values, and whether any ranges are alike."""
    lower, upper = residuals.lower, residuals.upper
    # Entry [j, i] is the quantile of parameter i at which the range of parameter j begins, or ends.
    begins, ends = (ranges.shares_of(side[:, None] + 0 * ranges.origin) for side in (lower, upper))
    alike = np.minimum(ends - begins, (ends - begins).T) > _OVERLAP
    point, left = ranges.generic.copy(), np.arange(residuals.dim) >= residuals.linear
    for place in np.flatnonzero(left):
        if (own := alike[place] & left).any() and left[place]:
            share = np.average(
                [begins[own, place].max(), ends[own, place].min()], weights=[0.53, 0.47]
            )
            value = ranges.at(np.full(len(point), share))[place]
            point[own] = value + _APART * min(abs(value), residuals.width[place]) * np.arange(
                own.sum()
            )
            left &= ~own
    return residuals.clipped(point), bool(np.triu(alike, 1).any())
