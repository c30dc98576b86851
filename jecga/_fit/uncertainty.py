"""Error bars from the Jacobian at the best point, and the other optima that the data allow."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jecga._fit.residuals import Linearized, Ranges
from jecga._fit.rounds import AS_GOOD, State

_SINGULAR = 300  # times the columns' precision: a smaller relative singular value counts as 0
_INVOLVED = 1e-3  # a parameter's part in a direction that the data do not see
_PRESSING = 1e-4  # the cosine between a column and the residuals, from which a bound holds it
_BOUNDLESS = 10  # times its range: such an error says only that the data do not see it
_ROUGHEST = 0.01


class Uncertainty(NamedTuple):
    covariance: Float[np.ndarray, "F D D"]  # for a variance of 1
    at_bound: Bool[np.ndarray, "F D"]
    unseen: Bool[np.ndarray, "F D"]
    step: Float[np.ndarray, "F D"]  # Gauss and Newton's, which here needs no normal equations
    promise: Float[np.ndarray, " F"]  # its gain

    @classmethod
    def at(
        cls, points: Float[np.ndarray, "F D"], exact: Linearized, ranges: Ranges
    ) -> "Uncertainty":
        """The errors of the others are those for parameters that stay at their bounds."""
        misfit, columns, precision = exact
        lengths = np.linalg.norm(columns, axis=2)
        felt = (lengths > 0) & (lengths < np.inf)
        unit = np.where(felt[..., None], columns / lengths[..., None], 0)
        at_bound = felt & ((points <= ranges.lower) | (points >= ranges.upper))
        # One that only happens to be there may be free to move together with others.
        pressure = abs(np.einsum("fdm,fm->fd", unit, misfit))
        used = felt & ~(at_bound & (pressure > _PRESSING * np.linalg.norm(misfit, axis=1)[:, None]))
        left, singular, axes = np.linalg.svd(
            unit.swapaxes(1, 2) * used[:, None], full_matrices=False
        )
        seen = singular > np.minimum(_SINGULAR * precision, _ROUGHEST)[:, None] * singular[:, :1]
        root = np.where(
            seen[..., None] & used[:, None], axes / singular[..., None] / lengths[:, None], 0
        )
        along = seen * np.einsum("fmk,fm->fk", left, np.nan_to_num(misfit))
        unseen = ~felt | used & (np.linalg.norm(axes * ~seen[..., None], axis=1) > _INVOLVED)
        step = -np.einsum("fk,fkd->fd", along, root)
        return cls(
            root.swapaxes(1, 2) @ root, at_bound & ~unseen, unseen, step, np.sum(along**2, 1)
        )

    def scaled(
        self, variance: Float[np.ndarray, " F"], ranges: Ranges
    ) -> tuple[Float[np.ndarray, "F D D"], Bool[np.ndarray, "F D"]]:
        """The covariance, with NaN for parameters that get no error; and the undetermined ones."""
        covariance = variance[:, None, None] * self.covariance
        errors = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
        boundless = ~self.at_bound & (errors > _BOUNDLESS * (ranges.upper - ranges.lower))
        known = ~(self.at_bound | self.unseen | boundless)
        covariance = np.where(known[:, None] & known[..., None], covariance, np.nan)
        return covariance, self.unseen | boundless


def rivals_among(
    state: State,
    columns: Float[np.ndarray, "F D M"],
    variance: Float[np.ndarray, " F"],
    undetermined: Bool[np.ndarray, "F D"],
) -> Bool[np.ndarray, "F A"]:
    """The optima that fit about as well, though the error bars would rule them out.

    Those that differ only in undetermined parameters are one solution.
    """
    limit = AS_GOOD * variance[:, None]
    points = np.concatenate([state.best[:, None], state.optima], axis=1) * ~undetermined[:, None]
    hessian = np.nan_to_num(columns @ columns.swapaxes(1, 2))
    ways = points[:, 1:, None] - points[:, None]
    rises = np.einsum("fabi,fij,fabj->fab", ways, hessian, ways)
    earlier = np.tri(rises.shape[1], rises.shape[2], dtype=bool)
    distinct = np.all((rises > limit[..., None]) | ~earlier, axis=2)
    return distinct & (state.values <= state.best_value[:, None] + limit)
