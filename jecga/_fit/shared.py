"""Fitting data sets that have some parameters in common, in a time that is linear in their number.

With the shared parameters held, each data set is a fit of its own. What its own parameters cannot
make up for, of a change in the shared ones, gives those a Jacobian. Its normal equations are the
Schur complement of the whole problem's, whose matrix has the shape of an arrow.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jecga._fit import levenberg_marquardt as lm
from jecga._fit.data import Block
from jecga._fit.optima import NEGLIGIBLE, STARTS, Optima
from jecga._fit.residuals import Residuals
from jecga._fit.search import Search
from jecga._fit.shapes import (
    Counts,
    Flags,
    Mask,
    Points,
    diagonal_of,
    length_of,
    products_of,
    taken,
)
from jecga._fit.uncertainty import (
    INVOLVED,
    Linearized,
    Uncertainty,
    cost_of_linearizing,
    decomposed,
    linearize,
    resolution,
)

_MOST_STEPS = 100  # of a joint descent
_FIRST_SAMPLE, _GROWTH = 16, 8  # data sets that are searched first; and the factor to the next
_MOST_ALTERNATIONS = 8  # between the shared parameters and the others


class Joint(NamedTuple):
    """A solution for some data sets together."""

    exact: Linearized  # with the shared parameters held
    best: lm.Descent
    value: float  # the sum of the losses
    converged: bool


def joint_descent(
    found: Optima, points: Points, moving: Flags, matters: float = np.inf
) -> Joint | None:
    """Descend from the points by Levenberg-Marquardt on the shared parameters that are `moving`.

    At each trial, every data set descends in its own parameters.

    Args:
        found: has the data sets, and residuals that hold the shared parameters.
        matters: the descent is given up if it promises nothing near this loss.

    Returns:
        Its end, or None if some data set has no finite loss, or too few evaluations left.
    """
    residuals, data, sets = found.residuals, found.data, np.arange(len(points))
    outer, cost = _restricted(residuals, moving), cost_of_linearizing(residuals)
    joint, trial, damping = None, points, lm.FIRST_DAMPING**2
    for _ in range(_MOST_STEPS):
        found.left[:] -= cost
        best = found.descents(trial, sets)
        found.left[:] += cost
        if (value := best.value.sum()) < (joint.value if joint else np.inf):
            exact = linearize(found, best.point, lm.scales_of(best, data), sets)
            response, columns = _reduced(residuals, exact, moving)
            gradient, hessian = columns @ exact.errors.ravel(), products_of(columns)
            joint, damping = Joint(exact, best, value, False), damping * lm.EASING
        elif joint is None or found.left.min() < cost + residuals.dim + 2:
            break
        else:
            damping = max(damping * lm.STIFFENING, lm.FIRST_DAMPING)
        old = joint.best.point[0, moving]
        damped = hessian * (1 + damping * np.eye(len(old)))
        new = lm.bounded_step(outer, old, gradient, damped) if moving.any() else old
        promise = -lm.rise_by(new - old, gradient, hessian)
        least = lm.tolerance(residuals, joint.best.value, data).sum()
        if abs(promise) <= least or damping > lm.MOST_DAMPING:
            return joint._replace(converged=True)
        if 0 < 50 * promise < joint.value - matters:
            break
        trial = residuals.clipped(joint.best.point + (new - old) @ response)
        trial[:, moving] = new
    return joint


def joint_uncertainty(residuals: Residuals, exact: Linearized) -> Uncertainty:
    """Return each data set's part of the whole problem's covariance, with the shared parameters."""
    shared, own = residuals.held, exact.says
    response, columns = _reduced(residuals, exact, shared)
    given = columns[None], exact.errors.reshape(1, -1), exact.point[:1, shared], np.False_
    common = taken(decomposed(_restricted(residuals, shared), *given), 0)
    # A data set's own parameter is unseen too if it makes up for a shared one that is.
    lengths = length_of(exact.columns)
    follows = abs(response) * lengths[:, None] >= INVOLVED * lengths[:, shared, None]
    unseen = own.unseen | (follows & (response != 0))[:, common.unseen].any(1)
    return own._replace(
        covariance=own.covariance + response.mT @ common.covariance @ response,
        at_bound=own.at_bound & ~unseen,
        unseen=unseen,
    )


def shared_optimum(
    search: Search, data: Block, left: Counts, shared: Flags, report: Callable[[float], None]
) -> tuple[Mask, Joint | None]:
    """Search for the best values of the shared parameters, and of each data set's own.

    The shared ones are sought on the first few data sets, and on more only while those leave them
    vague. `left` has each data set's evaluations, and is changed in place.

    Returns:
        A mask of the data sets that have a finite loss, and the solution for those.
    """
    inner, count = search.holding(shared), len(left)
    guesses = data.p0[:, search.residuals.order]
    guesses[:, shared] = np.median(guesses[:, shared], axis=0)
    reserve = left // 2 * bool(search.ranges)  # for the last stage, on all data sets
    left -= reserve
    size, seeking = min(_FIRST_SAMPLE, count), bool(search.ranges)
    starts = _first_starts(search, taken(data, slice(size)), left[:size], guesses[:size], shared)
    while seeking:
        sample = _Sample(inner, taken(data, slice(size)), left[:size])
        for start in starts:
            sample.refit(start, None)
        if not sample.joint:
            break
        sample.scan(search, lambda share: report(share / 2))
        guesses[:size][sample.sound] = sample.joint.best.point
        guesses[:, shared] = sample.joint.best.point[0, shared]
        seeking = size < count and sample.is_vague(search)
        size = min(size * _GROWTH, count)
        starts = [guesses[:size]]

    left += reserve
    whole = _Sample(inner, data, left)
    for _ in range(_MOST_ALTERNATIONS):
        if not whole.refit(guesses, lambda share: report((1 + share) / 2)) or not search.ranges:
            break
        assert whole.joint
        guesses[whole.sound] = whole.joint.best.point
        guesses[:, shared] = whole.joint.best.point[0, shared]
        if whole.moved < 1:
            break
    return whole.sound, whole.joint


class _Sample:
    """The best joint solution so far for some data sets.

    Attributes:
        sound: marks the data sets of that solution. The others have no finite loss.
        moved: what the last joint descent gained, in variances.
    """

    def __init__(self, inner: Search, data: Block, left: Counts) -> None:
        """Begin with no solution. The `inner` search holds the shared parameters."""
        self.inner, self.data, self.left = inner, data, left
        self.joint: Joint | None = None
        self.sound, self.moved = np.zeros(len(left), bool), 0.0

    def refit(self, guesses: Points, report: Callable[[float], None] | None) -> bool:
        """Search each data set with the shared values of the guesses, and then descend jointly.

        Returns:
            Whether that has given a better solution.
        """
        reserve = self.left // 2
        self.left -= reserve
        found = self.inner.optima(self.data, self.left, guesses, report)
        self.inner.relabel(found)
        self.left += reserve
        sound = found.best.value < np.inf
        if sound.sum() > self.sound.sum():
            self.sound, self.joint = sound, None
        if (
            not sound.any()
            or (sound != self.sound).any()
            or not self._descend(found.best.point[sound])
        ):
            return False
        assert self.joint
        self.moved = (found.best.value[sound].sum() - self.joint.value) / self._variance()
        return True

    def scan(self, search: Search, report: Callable[[float], None]) -> None:
        """Make the search's moves on the shared parameters, for all data sets at once."""
        moves, number, idle = search.candidates_for(self.inner.residuals.held), 0, 0
        while self.joint and len(moves.moving) and self.left.min() > 0:
            best, data = self.joint.best, taken(self.data, self.sound)
            patience = max(np.median(search.patience(best, data, moves)), len(moves.moving))
            if idle >= patience:
                break
            report(idle / patience)
            before, gained, sets = self.left.sum(), False, np.arange(len(best.point))
            for points, near in self.inner.moves(moves, number, best.point):
                screened = functools.partial(Optima.screened, points=points, sets=sets)
                values = self._using(screened).sum(0)
                least = self.joint.value - NEGLIGIBLE * self._variance()
                values[np.all(near, 0) & (values >= least)] = np.inf
                gained |= values.min() < np.inf and self._descend(points[:, values.argmin()])
            if gained:
                guesses = np.tile(self.joint.best.point[0], (len(self.left), 1))
                guesses[self.sound] = self.joint.best.point
                self.refit(guesses, None)
            number, idle = number + 1, (idle + 1) * (not gained)
            if self.left.sum() == before:
                break

    def is_vague(self, search: Search) -> bool:
        """Tell whether the data sets leave some shared parameter too vague to trust."""
        assert self.joint
        says = joint_uncertainty(self.inner.residuals, self.joint.exact)
        errors = np.where(
            says.unseen, np.inf, (diagonal_of(says.covariance) * self._variance()) ** 0.5
        )
        return search.holding(~self.inner.residuals.held).vague(self.joint.best.point[0], errors[0])

    def _variance(self) -> float:
        """Estimate a residual's variance from the solution."""
        assert self.joint
        data = taken(self.data, self.sound)
        return self.inner.residuals.variance(self.joint.best.value, data).mean()

    def _descend(self, points: Points) -> bool:
        """Descend jointly, and keep the end if it is clearly better. Tell whether it is."""
        old = self.joint.value - NEGLIGIBLE * self._variance() if self.joint else np.inf
        new = self._using(lambda found: joint_descent(found, points, found.residuals.held, old))
        if gained := bool(new and new.value < old):
            self.joint = new
        return gained

    def _using(self, work: Callable[[Optima], Any]) -> Any:
        """Return what `work` makes of the sound data sets, and charge that to them."""
        found = Optima(self.inner.residuals, *taken((self.data, self.left), self.sound))
        result = work(found)
        self.left[self.sound] = found.left
        return result


def _first_starts(
    search: Search, data: Block, left: Counts, guesses: Points, shared: Flags
) -> list[Points]:
    """Return guesses for all data sets, whose shared values are those of a few fitted alone."""
    if not search.terms:
        return []
    reserve = left // 2
    left -= reserve
    alone = search.optima(data, left, guesses, None)
    search.relabel(alone)
    left += reserve
    points = alone.best.point[alone.best.value < np.inf]
    values = [guesses[0], np.median(points, axis=0), *points[: STARTS - 1]]
    for group in search.terms.groups:  # any of some like terms may be the shared one
        for shift in (
            range(1, group.shape[1]) if shared[group].any(0).sum() < group.shape[1] else ()
        ):
            values.append(values[1].copy())
            values[-1][group] = np.roll(values[1][group], shift, axis=1)
    sound = (each for each in values if np.isfinite(each[shared]).all())
    return [search.residuals.clipped(np.where(shared, each, guesses)) for each in sound]


def _restricted(residuals: Residuals, places: Flags) -> Residuals:
    """Return residuals with only the bounds of some parameters, for steps and errors in those."""
    lower, upper, width = taken((residuals.lower, residuals.upper, residuals.width), places)
    return dataclasses.replace(residuals, lower=lower, upper=upper, width=width, held=width < 0)


def _reduced(
    residuals: Residuals, exact: Linearized, shared: Flags
) -> tuple[Float[np.ndarray, "F S D"], Float[np.ndarray, "S all"]]:
    """Return how each data set's best point follows the `shared` parameters, and their columns.

    The columns run through all data sets. One that is no more than rounding is 0.
    """
    response = (
        np.eye(len(shared))[shared] - products_of(exact.columns)[:, shared] @ exact.says.covariance
    )
    whole, columns = (
        each.swapaxes(0, 1).reshape(shared.sum(), exact.errors.size)
        for each in (exact.columns[:, shared], response @ exact.columns)
    )
    return response, columns * (length_of(columns) > resolution(residuals) * length_of(whole))[
        :, None
    ]
