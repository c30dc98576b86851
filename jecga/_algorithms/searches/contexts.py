"""What each of the two schedulers tells its searches, beyond the plain `Context`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, UInt32

from jecga._algorithms.linkage.bisection import BisectionGrouping
from jecga._algorithms.linkage.blocks import Blocks
from jecga._algorithms.linkage.pairwise import PairwiseGrouping
from jecga._algorithms.numerics import scales
from jecga._algorithms.numerics.bounds import NEAR_STEP, WIDE_STEP, in_ranges
from jecga._algorithms.protocol import Context, Start
from jecga._kernels.index import iota, take
from jecga._kernels.shapes import BoolScalar, IntScalar, Point, Points, Scalar
from jecga.parts import Space

_SAME_VALUE = 1e-6  # relative
# A restart is returning to the incumbent once it has closed all but so much of its first gap, and
# is so near in the range. Neither alone would do: penalties inflate gaps, wide bounds hide basins.
_CLOSED, _NEAR = 1e-5, 0.01
_CRAWL = 80  # times D^2 evaluations: several times what learning a covariance takes


def beats(fitness: Float[Array, "..."], other: Float[Array, "..."]) -> Bool[Array, "..."]:
    """Return whether `fitness` is lower than `other` by more than counts as the same optimum."""
    return other - fitness > _SAME_VALUE * abs(fitness)


class Restart(NamedTuple):
    """The record of a search's turn among few variables, which lasts until the search is done."""

    arm: IntScalar
    key_data: UInt32[Array, " 2"]
    start: Start
    spent: IntScalar
    local: BoolScalar
    incumbent_fitness: Scalar  # the best that other restarts have found
    best: Scalar  # its own best fitness
    number: IntScalar  # of that arm's earlier restarts
    patient: BoolScalar  # it goes on with small gains, and where it seems to be returning
    logs: Bool[Array, " D"]  # the variables that it sees on a logarithmic scale
    hinted: BoolScalar  # it began at a point that another search had suggested

    @property
    def won(self) -> Bool[Array, "..."]:
        """Whether the restart has found a better optimum than all others."""
        return beats(self.best, self.incumbent_fitness)


class RestartContext(Context):
    """What a search is told among few variables."""

    slot: Restart

    @property
    def grouping(self) -> PairwiseGrouping:
        """The state of the search that learns which variables interact."""
        return self.state.of(PairwiseGrouping)

    @property
    def incumbent(self) -> Point:
        """The run's best point, with the variables of `slot.logs` on a logarithmic scale."""
        return scales.straightened(self.history.best_point, self.slot.logs, self.space)

    def returning(
        self, first: Array, now: Array, point: Array, spread: Array | float
    ) -> BoolScalar:
        """Return whether the restart is only finding the incumbent again.

        Its fitness was `first` and is `now`, within `spread` of the range around `point`.
        """
        near = jnp.all(abs(point - self.incumbent) / self.space.scale + spread < _NEAR)
        closed = now - self.incumbent_fitness < _CLOSED * (first - self.incumbent_fitness)
        return ~self.slot.patient & (self.slot.best > self.incumbent_fitness) & closed & near

    @property
    def crawling(self) -> BoolScalar:
        """Whether a local search has gone on for too long. With a repair, mixing needs the time."""
        least = _CRAWL * self.space.dim**2 * (self.small_budget or not self.repaired)
        share = self.schedule.local_share * self.task.budget
        return self.local & (self.spent > jnp.maximum(share, least))


class TimeSlice(NamedTuple):
    """The record of a search's turn among many variables, in which it has its own incumbent."""

    arm: IntScalar
    key_data: UInt32[Array, " 2"]
    start: Start
    spent: IntScalar
    local: BoolScalar
    incumbent_fitness: Scalar  # the best that it knows of
    incumbent: Point
    gain: Scalar


class BlockContext(Context):
    """What a search is told among many variables.

    The incumbent is the context vector of cooperative coevolution: it supplies the variables that
    a trial leaves alone. It has all suggestions so far, so it may not have been evaluated.
    """

    @property
    def grouping(self) -> BisectionGrouping:
        """The state of the search that learns which variables interact."""
        return self.state.of(BisectionGrouping)

    @property
    def incumbent(self) -> Point:
        """The time slice's own copy of the point that supplies the variables it leaves alone."""
        return self.slot.incumbent

    @property
    def blocks(self) -> Blocks:
        """The sets of variables that are each small enough for a full covariance matrix."""
        return self.state.shared.blocks

    @property
    def first_step(self) -> Scalar:
        """The step size with which searches begin, which is short if the user gave a start."""
        return in_ranges(WIDE_STEP if self.task.initial is None else NEAR_STEP, self.space)

    def part(self, variables: Int[Array, "..."]) -> Space:
        """Return the space of these variables alone."""
        return jax.tree.map(lambda side: take(side, variables), self.space)

    def trials(
        self, variables: Int[Array, "#N K"], values: Float[Array, "N K"], real: Bool[Array, "... K"]
    ) -> Points:
        """Return copies of the incumbent in which the `real` ones of `variables` have `values`."""
        rows, dim = len(values), self.space.dim
        places = jnp.where(real, variables + dim * iota(rows)[:, None], rows * dim)
        flat = jnp.tile(self.incumbent, rows).at[places.ravel()].set(values.ravel(), mode="drop")
        return flat.reshape(rows, dim)


def suggestion_of(points: Array, rows: Array, variables: Array, won: Array) -> Point:
    """Return a suggestion: for each variable that has `won`, its value in its row of `points`.

    The last three arguments broadcast to one shape. All other variables are NaN.
    """
    dim = points.shape[1]
    values = take(points.ravel(), rows * dim + variables)
    none = jnp.full(dim, jnp.nan, points.dtype)
    return none.at[jnp.where(won, variables, dim).ravel()].set(values.ravel(), mode="drop")
