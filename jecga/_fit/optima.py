"""The best optimum so far of each data set in a block, and the descents that may better it."""

import functools

import numpy as np

from jecga._fit import levenberg_marquardt as lm
from jecga._fit.data import Block
from jecga._fit.residuals import Residuals
from jecga._fit.shapes import Counts, Floats, Mask, Points, Rows, in_chunks, put, taken

STARTS = 4  # the most descents that a data set has at a time
PIECE = 32  # the most candidates of a data set in one call
NEGLIGIBLE = 1e-3  # a gain, in variances
ALTERNATIVES = 4  # the most that are reported
LONGEST = 60  # iterations of a descent. Only the best of a data set is then taken further.


class Optima:
    """What has been found for a block of data sets. It spends no evaluations that are not `left`.

    Attributes:
        left: each data set's evaluations. The array that was given is changed in place.
        best: each data set's best descent, whose value is infinite while there is none.
    """

    def __init__(self, residuals: Residuals, data: Block, left: Counts) -> None:
        """Begin with nothing found."""
        self.residuals, self.data, self.left = residuals, data, left
        self.best = lm.started(np.full((len(left), residuals.dim), np.nan), 0 * left)
        self._seen = [(left[:0], self.best.point[:0], self.best.value[:0])]  # converged descents

    @property
    def variance(self) -> Floats:
        """An estimate of a residual's variance for each data set, from its best fit."""
        return self.residuals.variance(self.best.value, self.data)

    def screened(self, points: Points, sets: Rows) -> Floats:
        """Return the losses at these data sets' candidates, or infinity for one that cannot pay.

        `points` has a row of candidates for each of the `sets`, or one row for all.
        """
        residuals, count = self.residuals, points.shape[1]
        terms, values = 1 + residuals.linear, np.full((len(sets), count), np.inf)
        able = np.flatnonzero(self.left[sets] >= count * terms + STARTS * (residuals.dim + 2))
        self.left[sets[able]] -= count * terms
        step, data = residuals.bound(lm.screened), taken(self.data, sets[able])
        piece = int(np.clip(residuals.room[0] // (terms * residuals.form.size), 1, PIECE))
        width, padded = residuals.rows_for(piece * terms), residuals.compiled

        def for_all_sets(some: Points) -> Floats:
            if len(points) == 1 < residuals.count and data.x is None:
                shared = functools.partial(step, some.swapaxes(0, 1))
                return in_chunks(shared, (data,), width, padded).T
            own = np.broadcast_to(some, (len(some), len(sets), residuals.dim))[:, able]
            return in_chunks(step, (own.swapaxes(0, 1), data), width, padded).T

        if able.size:
            values[able] = in_chunks(for_all_sets, (points.swapaxes(0, 1),), piece, padded).T
        return values

    def descents(
        self, starts: Points, sets: Rows, residuals: Residuals | None = None
    ) -> lm.Descent:
        """Descend from each start, on its data set, and return where that ends.

        Args:
            residuals: in place of the block's own, so as to hold some parameters.
        """
        residuals, least = residuals or self.residuals, self.best.value.copy()
        curves = residuals.dim + 2
        allowed = (self.left[sets] // np.bincount(sets)[sets]).clip(0, LONGEST * curves)
        state = lm.started(starts, allowed.copy())
        while (rows := np.flatnonzero(state.running)).size:
            np.minimum.at(least, sets, state.value)
            given = taken(state, rows), *taken((self.data, least), sets[rows])
            put(state, rows, residuals.mapped(lm.descended, given, curves, STARTS))
        np.subtract.at(self.left, sets, allowed - state.left)
        return state

    def descend(self, starts: Points, sets: Rows, ties: bool = False) -> Mask:
        """Descend from each start, and `keep` the best of each data set."""
        return self.keep(self.descents(starts, sets), sets, ties)

    def keep(self, found: lm.Descent, sets: Rows, ties: bool = False) -> Mask:
        """Keep the best of each data set's descents if it is better, and mark those that gained.

        Args:
            ties: keep the new optimum also if it is only as good as the old.
        """
        old = self.best.value.copy()
        self._seen.append(taken((sets, found.point, found.value), found.converged))
        margin = NEGLIGIBLE * self.residuals.variance(found.value, taken(self.data, sets))
        # One that has not converged must be clearly better than one that has.
        rank = found.value + margin * ~found.converged
        rows = _lowest_of_each(sets, rank)
        own, margin = sets[rows], margin[rows]
        gains = np.zeros(len(old), bool)
        gains[own] = found.value[rows] + margin < old[own]
        equal = (ties | ~self.best.converged[own]) & (rank[rows] < old[own] + margin)
        kept = rows[gains[own] | equal]
        put(self.best, sets[kept], taken(found, kept))
        return gains

    def rivals(self, limit: Floats, ignored: Mask | bool = False) -> tuple[Points, Floats]:
        """Return a few other optima of each data set with their losses, or NaN where it has fewer.

        Args:
            limit: the most that they lie above the best. A step between any two raises the
                quadratic of the best by more.
            ignored: marks parameters in which optima may differ, and still be the same.
        """
        sets, seen, losses = map(np.concatenate, zip(*self._seen, strict=True))
        points = np.full((len(limit), 1 + ALTERNATIVES, self.residuals.dim), np.nan)
        values, counted = points[..., 0].copy(), ~np.broadcast_to(ignored, points[:, 0].shape)
        points[:, 0], keep = self.best.point, losses <= (self.best.value + limit)[sets]
        for place in range(ALTERNATIVES):
            way = (seen - points[sets, place]) * counted[sets]
            keep &= lm.rise_by(way, 0 * way, self.best.hessian[sets]) > limit[sets]
            sets, seen, losses, keep = taken((sets, seen, losses, keep), keep)
            rows = _lowest_of_each(sets, losses)
            points[sets[rows], place + 1], values[sets[rows], place + 1] = seen[rows], losses[rows]
        return points[:, 1:], values[:, 1:]


def _lowest_of_each(sets: Rows, values: Floats) -> Rows:
    """Return the row with the lowest value for each data set that has rows."""
    order = np.lexsort((values, sets))
    return order[np.diff(sets[order], prepend=-1) > 0]
