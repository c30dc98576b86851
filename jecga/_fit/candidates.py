"""The points from which descents start: first the best of an initial design, and then of moves.

Candidates differ only in the parameters that are not linear, since the others are solved for. All
data sets share the random numbers, so that none depends on the others that come with it.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jecga._fit.optima import PIECE, STARTS
from jecga._fit.ranges import Ranges
from jecga._fit.shapes import Flags, Floats, Mask, Points, Rows

_PER_BASIN = 1.5  # candidates of the initial design. A scan has one, which is six to a fringe.
_LARGEST_DESIGN, _SPARSE_DESIGN = 1024, 256  # the second is for basins that no design can cover
_MOST_GROWTH = 8  # of the short scans from pass to pass, in case that there are more basins
_AWAY = -2, -0.6  # decades of a quantile: the range of how far a scan stays from the best point
_HOP = -1.7, -0.6  # likewise, of the size of a hop
_NUDGES, _NUDGE = 96, (-1, 1.3)  # small steps of parameters that jump, and their decades of basins
_SWAPS, _PARTIAL = 0.15, 0.3  # of the restarts: those that swap two values, or redraw only a few
_FEW = 4  # candidates of half the restarts, since the best of many is often in the broadest basin


class Candidates:
    """The initial design and the moves, for some of the parameters that are not linear.

    Attributes:
        moving: the places of those parameters.
        design: points that are spread evenly over their quantiles.
        covers: whether that has points in all their basins.
        largest: the most candidates that a move has.
    """

    def __init__(self, ranges: Ranges, moving: Flags, most: int, seed: int) -> None:
        """Draw the design. Neither it nor a move has more than `most` candidates."""
        self.ranges, self.seed, self._most = ranges, seed, most
        self.moving = np.flatnonzero(moving & (ranges.basins > 0))
        basins, size = ranges.basins[self.moving], len(self.moving)
        wanted = _PER_BASIN * np.prod(1 + basins)
        count = self._count(wanted if wanted <= _LARGEST_DESIGN else _SPARSE_DESIGN) if size else 1
        self.covers = count >= wanted and not ranges.jumps[self.moving].any()
        self.largest = max(count, PIECE * _MOST_GROWTH, basins.max(initial=0))

        root = 2.0
        for _ in range(50):  # of x ** (N + 1) = x + 1, whose powers spread a Kronecker sequence
            root = (1 + root) ** (1 / (size + 1))
        shares = np.zeros((count, len(moving)))
        offsets = np.random.default_rng(seed).random(size)
        shares[:, self.moving] = (
            offsets + np.arange(count)[:, None] / root ** np.r_[1 : size + 1]
        ) % 1
        self.design, places = ranges.at(shares), shares * ranges.basins
        distances = (places**2).sum(1) - 2 * places @ places.T
        nearest = min(2 * size + 2, count - 1)
        self._neighbours = distances.argpartition(nearest, axis=1)[:, : nearest + 1]

    def minima(self, values: Floats) -> tuple[Rows, Rows]:
        """Return the data sets and the numbers of the best points that no neighbour betters.

        Args:
            values: each data set's loss at each point of the design.
        """
        # If the design has a point in each basin, a poor point is in a poor basin.
        ceiling = (values.min(1) + values.max(1))[:, None] / 2 if self.covers else np.inf
        minimal = (values <= ceiling) & (values < np.inf)
        for neighbours in self._neighbours.T:
            minimal &= values <= values.take(neighbours, axis=1)
        sets, points = minimal.nonzero()
        order = np.lexsort((values[sets, points], sets))
        sets, points = sets[order], points[order]
        # A plateau counts once.
        new = (np.diff(sets, prepend=-1) != 0) | (np.diff(values[sets, points], prepend=0) != 0)
        sets, points = sets[new], points[new]
        first = np.arange(len(sets)) < sets.searchsorted(sets) + STARTS
        return sets[first], points[first]

    def moves(self, number: int, best: Points) -> Iterator[tuple[Points, Mask | bool]]:
        """Yield the candidates of each move in round `number`, for each of the `best` points.

        Each round has the next parameter's turn. It is scanned across its range, alone and with
        another redrawn. Then comes a hop near the best point, and a restart.

        Yields:
            The candidates, and a mask of those that are too near the best point to be worth a
            descent unless they are better.
        """
        random, ranges, moving = (
            np.random.default_rng([self.seed, number]),
            self.ranges,
            self.moving,
        )
        passes, turn = divmod(number, len(moving))
        place, now = moving[turn], ranges.shares_of(best)[:, None]
        growth = min(1 + passes // 2, _MOST_GROWTH)

        def drawn(count: float) -> Points:
            """Return the quantiles of a Latin hypercube."""
            strata, within = random.random((2, self._count(count), best.shape[1]))
            return (strata.argsort(0) + within) / len(strata)

        def changed(shares: Points, places: Any) -> Points:
            """Return the best points, with the parameters at `places` at these quantiles."""
            points = best[:, None].repeat(shares.shape[-2], axis=1)
            points[..., places] = ranges.at(shares)[..., places]
            return points

        scan = drawn(max(ranges.basins[place], PIECE * growth))
        near = abs(scan[:, place] - now[..., place]) < 10 ** random.uniform(*_AWAY)
        yield changed(scan, place), near
        if len(moving) > 1:
            # The parameters of one term are mostly neighbours.
            distances = np.where(moving == place, np.inf, abs(moving - place))
            other = random.choice(moving, p=(1 / distances) / (1 / distances).sum())
            yield changed(scan, [place, other]), near

        kind, some = random.random(), random.permutation(moving)
        if ranges.jumps[place]:  # no gradient leads it to the right gap between two points
            noise = random.standard_normal((self._count(_NUDGES), best.shape[1]))
            noise *= 10 ** random.uniform(*_NUDGE, (len(noise), 1)) / ranges.basins.clip(1)
            yield changed(now + noise, [place, *some[ranges.jumps[some]][:1]]), True
        else:
            noise = random.standard_normal((self._count(1), best.shape[1]))
            yield changed(now + noise * 10 ** random.uniform(*_HOP), moving), False

        if kind < _SWAPS and len(moving) > 1:  # terms may have taken each other's places
            points = best[:, None].copy()
            points[..., some[:2]] = points[..., some[1::-1]]
            yield points, False
        elif len(moving) > 1:
            fresh = drawn(PIECE * growth)[: _FEW if random.random() < 0.5 else None]
            yield changed(fresh, some[: 3 if kind < _SWAPS + _PARTIAL else None]), False

    def _count(self, wanted: float) -> int:
        """Round a number of candidates up to whole calls, as far as the budget allows."""
        return max(min(int(np.ceil(wanted / PIECE)) * PIECE, self._most), 1)
