"""The global search of a fit, whose effort follows the evidence that it has missed something.

Descents by Levenberg-Marquardt start from the best points of an initial design. In each later
round a few moves give candidates, and a descent starts from the best of each move. A data set
leaves the search after so many rounds without a gain, and its residuals decide how many.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable

import numpy as np

from jecga._fit.candidates import Candidates
from jecga._fit.data import Block
from jecga._fit.levenberg_marquardt import LEAST_DAMPING, Descent, autocorrelation_of, scales_of
from jecga._fit.like_terms import LikeTerms
from jecga._fit.losses import ROBUST
from jecga._fit.optima import LONGEST, NEGLIGIBLE, STARTS, Optima
from jecga._fit.ranges import Ranges
from jecga._fit.residuals import Residuals
from jecga._fit.shapes import (
    Counts,
    Flags,
    Floats,
    Mask,
    Points,
    Rows,
    diagonal_of,
    finite_or,
    taken,
)
from jecga._fit.uncertainty import linearize

# Rounds without a gain, for about two parameters that are not linear: if nothing speaks against the
# best fit, if it leaves doubt, and if it shows a miss.
_ROUNDS = np.array([1.5, 5, 40])
_ALONE, _GROWTH = 0.95, 0.6  # they grow with this power of that number, less nearly one
_STUCK, _HOME = 2, 3  # passes without a gain, after which only one in so many is on the best point
_WHITE = 16  # the most autocorrelation that white noise shows, in all but one series of a thousand
_VAGUE = 0.1  # basins: with so large an error, noise might have made a better optimum elsewhere
_MOVE = 0.2  # of the budget: the most that the candidates of one move, or of the design, may cost
_GUESSES = 128  # points of the design that complete a guess


@dataclasses.dataclass(frozen=True)
class Search:
    """The search for one model, which serves any number of blocks of its data sets."""

    residuals: Residuals
    ranges: Ranges | None  # a local search has none
    terms: LikeTerms | None
    budget: int
    seed: int
    insists: bool  # a fit that shows a miss goes on until its budget is spent
    known: bool  # the errors are
    stated: bool  # sigma was given, though it may be only relative

    @functools.cached_property
    def candidates(self) -> Candidates:
        """The design and the moves for the parameters that are not held."""
        return self.candidates_for(~self.residuals.held)

    def candidates_for(self, moving: Flags) -> Candidates:
        """Return a design and moves for these parameters."""
        assert self.ranges
        most = int(_MOVE * self.budget / (1 + self.residuals.linear))
        return Candidates(self.ranges, moving, most, self.seed)

    def holding(self, held: Flags) -> "Search":
        """Return this search, with those parameters held at the values of its guesses."""
        return dataclasses.replace(self, residuals=self.residuals.holding(held))

    def optima(
        self, data: Block, left: Counts, guesses: Points, report: Callable[[float], None] | None
    ) -> Optima:
        """Search until each data set has settled, or has spent the evaluations that it has `left`.

        Args:
            guesses: for each data set, with NaN for the parameters that have none.
            report: is told the share of the work that is done. With None there are no rounds.
        """
        found, sets = Optima(self.residuals, data, left), np.flatnonzero(left > 0)
        unknown = np.isnan(guesses[sets])
        if not unknown.any():
            found.descend(self.residuals.clipped(guesses[sets]), sets)
        elif not unknown[:, ~self.residuals.held].all():
            design = self.candidates.design[:_GUESSES]
            points = np.where(unknown[:, None], design, guesses[sets, None])
            found.descend(_best_of(points, found.screened(points, sets)), sets)
        if self.ranges:
            self._start_from_design(found, guesses, sets)
        idle, gains = np.zeros(len(left)), left > 0
        # A best point may be wrong in too many ways for any move, so others are built up afresh.
        patience, stale, fresh = idle.copy(), idle.copy(), Optima(self.residuals, data, left)
        if not report:
            return found
        for number in itertools.count():
            before = left.copy()
            gains |= (resumed := _resumed(found))
            changed = np.flatnonzero(gains)
            idle[changed] = 0
            if self.ranges:
                patience[changed] = self.patience(*taken((found.best, data), changed))
            sets = np.flatnonzero(idle + 1 <= patience)
            report(np.where(idle + 1 <= patience, idle / patience, 1).mean())
            gains = np.zeros_like(gains)
            if sets.size:
                size = len(self.candidates.moving)
                away = (idle[sets] >= _STUCK * size) & bool(number // size % _HOME)
                if (own := sets[~away]).size:
                    gains = found.keep(*self._round(found, number, own))
                if (own := sets[away]).size:
                    ends = self._round(fresh, number, own)
                    gains |= found.keep(*ends)
                    stale[own] = (stale[own] + 1) * ~fresh.keep(*ends)[own]
                    own = own[stale[own] >= size]
                    fresh.best.point[own], fresh.best.value[own], stale[own] = np.nan, np.inf, 0
            idle += 1
            patience[left == before] = 0  # it cannot pay for a move
            if not (sets.size or resumed.any()):
                break
        return found

    def patience(self, best: Descent, data: Block, moves: Candidates | None = None) -> Floats:
        """Return the rounds for which each data set should go on without a gain."""
        residuals, moves = self.residuals, moves or self.candidates
        size, variance = len(moves.moving), residuals.variance(best.value, data)
        rounds = _ROUNDS * max(size - _ALONE, 0) ** _GROWTH
        # Each parameter gets a scan, unless it is alone and the design had a point in each basin.
        rounds = rounds.clip(size * (size > 1) if moves.covers else size + bool(size))
        if self.insists and size:
            rounds[2] = self.budget
        # Beyond the usual scatter, and a fifth more, which few counts alone may cause.
        excess = best.value > 1.2 * data.used + 5 * data.used**0.5
        excess &= self.stated and residuals.loss not in ROBUST
        missed = (best.autocorrelation > _WHITE) | (best.value == np.inf) | (excess & self.known)
        doubtful = excess
        if rounds[1] >= 1:
            # If the data show no pattern, as when they are shuffled, white residuals say nothing.
            mean = (data.values.sum(1) / data.used)[:, None]
            blind = ~(autocorrelation_of((data.weights > 0) * (data.values - mean)) > _WHITE)
            doubtful = (
                excess
                | (blind & (not self.known))
                | self.vague(best.point, self._errors(best, variance))
            )
        exact = (best.value <= 1e4 * residuals.rounding(data)) & (best.value < np.inf)
        return np.where(exact, 0, rounds[np.maximum(2 * missed, doubtful)])

    def vague(self, points: Points, errors: Points) -> Mask:
        """Mark the points with a parameter that is at a bound, or that the data hardly fix.

        That is so in a term of next to no height, which may have been put on noise.
        """
        assert self.ranges
        shares_of, basins = self.ranges.shares_of, self.ranges.basins * ~self.residuals.held
        extent = (shares_of(points + errors) - shares_of(points - errors)) / 2
        edge = (points <= self.residuals.lower) | (points >= self.residuals.upper)
        return ((~(extent * basins < _VAGUE) | edge) & (basins > 0)).any(-1)

    def relabel(self, found: Optima) -> None:
        """Of the solutions that fit equally well, take the one that is nearest to the guess.

        Without a guess, take the one with positive and small values, and its like terms in order.
        """
        if not self.terms:
            return
        residuals, best = self.residuals, found.best
        guesses = found.data.p0[:, residuals.order]
        others, values = found.rivals(found.variance)
        tied = values <= (best.value + NEGLIGIBLE * found.variance)[:, None]
        sets, wanted = np.flatnonzero(tied.any(1)), best.point.copy()
        points = np.concatenate([best.point[sets, None], others[sets]], axis=1)
        points[:, 1:][~tied[sets]] = np.inf
        plain = (points < 0) * 0.5 ** np.arange(residuals.dim) + 1e-9 * abs(
            points
        ) / residuals.width
        distances = np.nansum(((points - guesses[sets, None]) / residuals.width) ** 2, -1)
        wanted[sets] = _best_of(points, distances + 1e-9 * plain.sum(-1))

        wanted = self.terms.ordered(wanted, guesses, residuals.held)
        sets = np.flatnonzero((wanted != best.point).any(1) & (best.value < np.inf))
        # The terms stay in their places while the other parameters adapt to them.
        adapted = found.descents(wanted[sets], sets, residuals.holding(self.terms.members))
        found.descend(adapted.point, sets, ties=True)

    def _start_from_design(self, found: Optima, guesses: Points, sets: Rows) -> None:
        """Descend from each data set's best points of the initial design."""
        held, points = self.residuals.held, self.candidates.design[None]
        if held.any():
            points = np.where(held, guesses[sets, None], points)
        if self.residuals.compiled:
            # Whether any round follows depends on the data, and a later call is to compile nothing.
            spare = Optima(self.residuals, taken(found.data, [0, 0]), np.full(2, self.budget))
            spare.screened(self.candidates.design[[[0], [0]], :], np.arange(2))
        rows, numbers = self.candidates.minima(found.screened(points, sets))
        found.descend(points[rows * (len(points) > 1), numbers], sets[rows])

    def _round(self, found: Optima, number: int, sets: Rows) -> tuple[Descent, Rows]:
        """Descend from the best candidate of each move, and return the ends and their data sets."""
        starts, owners = [], []
        for points, near in self.moves(self.candidates, number, found.best.point[sets]):
            values = found.screened(points, sets)
            least = found.best.value - NEGLIGIBLE * found.variance
            values[near & (values >= least[sets, None])] = np.inf
            sound = values.min(1) < np.inf
            starts.append(_best_of(points, values)[sound])
            owners.append(sets[sound])
        sets = np.concatenate(owners)
        return found.descents(np.concatenate(starts), sets), sets

    def moves(self, candidates: Candidates, number: int, best: Points) -> list[tuple[Points, Mask]]:
        """Return a round's moves from the best points, which are NaN where none has been found."""
        residuals, design = self.residuals, candidates.design
        solved_for = (np.arange(residuals.dim) < residuals.linear) & ~residuals.held
        best = np.where(solved_for | np.isnan(best), design[number % len(design)], best)
        return [
            (residuals.clipped(points), near) for points, near in candidates.moves(number, best)
        ]

    def _errors(self, best: Descent, variance: Floats) -> Points:
        """Return rough errors of the parameters, which are infinite for those without an effect."""
        scale = finite_or(diagonal_of(best.hessian) ** -0.5, 0) * ~self.residuals.held
        matrices = finite_or(best.hessian * scale[:, None] * scale[..., None], 0)
        added = np.where(scale > 0, 100 * LEAST_DAMPING, 1)[..., None] * np.eye(scale.shape[1])
        inflation = diagonal_of(np.linalg.inv(matrices + added))
        return np.where(scale > 0, scale * (variance[:, None] * inflation) ** 0.5, np.inf)


def _resumed(found: Optima) -> Mask:
    """Take the best descents further that have not converged, and mark those that gained."""
    residuals, best = found.residuals, found.best
    iterations = found.left // (residuals.dim + 2)
    sets = np.flatnonzero((iterations >= 2 * STARTS) & ~best.converged & (best.value < np.inf))
    starts = best.point[sets]
    if sets.size:  # the normal equations may be too ill-conditioned for the step that is needed
        step = linearize(found, best.point, scales_of(best, found.data), sets).says.step
        starts = np.r_[starts, residuals.clipped(starts + step)]
    gains = found.descend(starts, np.tile(sets, 2))
    # It may creep along a valley for ever, with gains that mean nothing.
    best.converged[sets] |= ((iterations >= 2 * LONGEST) & ~gains)[sets]
    return gains


def _best_of(points: Points, values: Floats) -> Points:
    """Return each data set's candidate with the lowest value."""
    return points[np.arange(len(points)), values.argmin(1)]
