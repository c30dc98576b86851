"""The weighted residuals of a model, and columns of their Jacobian by finite differences."""

import dataclasses
import functools
from typing import Any, ClassVar, Self

import numpy as np
from jaxtyping import Float, Shaped

from jecga._fit.data import Block, Form, whitened
from jecga._fit.losses import ROBUST, deviance
from jecga._fit.shapes import (
    Curves,
    Flags,
    Floats,
    Function,
    Matrices,
    Points,
    Values,
    finite_or,
    in_chunks,
    module_of,
    taken,
)

Moved = Float[Any, "... n K"]  # n settings of K of the parameters, for each point
Compared = tuple[Floats, Curves, Curves]  # the loss, the weighted residuals and their columns

_NEAR_ZERO = 1e-3  # of a range that holds 0: the size of a parameter that is smaller
_UNSCALED = 1e-6  # in its place, while the parameter's scale is not known
_FROM_ZERO = 1e-5  # of the start range: the step of such a parameter from 0 itself
# Numbers in the largest array of a call, and its most rows. On a CPU they should stay in its cache.
_ON_A_CPU, _ON_A_GPU = (1 << 18, 1 << 10), (1 << 24, 1 << 16)


@dataclasses.dataclass(frozen=True)
class Residuals:
    """All that the search knows of the model. It calls that plainly, and computes with NumPy.

    `CompiledResiduals` overrides the few operations that JAX does in another way.
    """

    compiled: ClassVar[bool] = False

    model: Any  # a `Model`, or its `Traced` form
    fixed: Values  # has the values of the parameters that are not free
    lower: Points
    upper: Points
    width: Points  # of the start range
    held: Flags  # the parameters that no step moves
    precision: Any  # of the model's values, relative
    f_scale: Any
    whitener: Matrices | None
    # The fields from here on belong to a compiled program, and are not among its arguments.
    order: tuple[int, ...]  # the places of the free parameters among all
    linear: int  # the number of those, which come first, that the model is linear in
    loss: str
    form: Form
    gpu: bool
    count: int  # of the data sets

    @property
    def dim(self) -> int:
        """The number of free parameters."""
        return len(self.order)

    @property
    def room(self) -> tuple[int, int]:
        """The most numbers that an array of a step should have, and the most rows."""
        return _ON_A_GPU if self.gpu else _ON_A_CPU

    def holding(self, held: Flags | None) -> Self:
        """Return these residuals, with any such parameters held too."""
        return self if held is None else dataclasses.replace(self, held=self.held | held)

    def mapped(self, step: Function, rows: tuple[Any, ...], curves: int, each: int = 1) -> Any:
        """Return `step(self, *rows)`, computed a chunk of rows at a time.

        Args:
            curves: the number that the step evaluates for a row.
            each: the most rows that a data set has.
        """
        return in_chunks(self.bound(step), rows, self.rows_for(curves, each), self.compiled)

    def rows_for(self, curves: int, each: int = 1) -> int:
        """Return the rows of a chunk, if each has so many curves, and a data set `each` rows."""
        numbers, rows = self.room
        return max(
            min(numbers // (curves * max(self.form.size, self.dim)), rows, each * self.count), 1
        )

    def expanded(self, points: Shaped[Any, "... D"], fixed: Any = None) -> Shaped[Any, "... P"]:
        """Return all parameters in the model's order. Fixed ones have their value, or `fixed`."""
        shape = points.shape[:-1] + self.fixed.shape
        values = np.full(shape, self.fixed if fixed is None else fixed, points.dtype)
        values[..., self.order] = points
        return values

    def rounding(self, data: Block) -> Floats:
        """Return the loss that rounding alone would leave of each data set."""
        return (4 * self.precision) ** 2 * data.size

    def variance(self, value: Floats, data: Block) -> Floats:
        """Estimate a residual's variance from a fit's loss. It is at least rounding's."""
        return value / (data.used - self.dim).clip(1) + 1e4 * self.rounding(data)

    def steps(self, points: Points, scales: Any, share: Any) -> Points:
        """Return steps for finite differences, which are a `share` of each parameter's size.

        Args:
            scales: the changes of the parameters that would change the model by its own size.
        """
        xp = module_of(points)
        scaled, span = xp.isfinite(scales), self.upper - self.lower
        least = xp.where(scaled, _NEAR_ZERO * self.width, (_UNSCALED * self.width).clip(0, 1))
        # At 0 only the range gives a size, and a step that is not felt would never show a scale.
        least = xp.where(~scaled & (points == 0), _FROM_ZERO / share * self.width, least)
        size = abs(points).clip(least * (self.lower <= 0) * (self.upper >= 0), span)
        return (share * xp.fmin(size, scales)).clip(abs(points) * 2**-46, span / 2)

    def clipped(self, points: Points) -> Points:
        """Return the nearest points within the bounds."""
        return points.clip(self.lower, self.upper)

    def inward(self, points: Points, steps: Points) -> Points:
        """Return the points moved up by the steps, or down where that would pass a bound."""
        return points + module_of(points).where(points + steps <= self.upper, steps, -steps)

    def secants(
        self,
        points: Points,
        x: Any,
        columns: slice,
        ends: list[Points],
        wanted: Any = True,
        known: Any = None,
    ) -> tuple[Curves, Curves]:
        """Return the model's values at the points, and slopes of those. Neither is weighted.

        There is a slope for each of the `ends` and each parameter among `columns`, as that
        parameter alone goes to that end.

        Args:
            x: a row of predictors for each row of the points, or None if all have the same.
            wanted: marks the rows to evaluate. The others may be left as NaN.
            known: the values at the points, which a plain model is then not asked for again.
        """
        xp, start = module_of(points), points[..., None, columns]
        alone = np.eye(start.shape[-1], dtype=bool)
        moved = [xp.where(alone, end[..., None, columns], start) for end in ends]
        settings = xp.concatenate([start, *moved], axis=-2)
        steps = (settings - start)[..., 1:, :].sum(-1, keepdims=True)
        # Another part of a program may round otherwise, and a slope of 0 must stay exact.
        if known is None or self.compiled:
            values = self._predicted(points, x, columns, settings, wanted)
            known, values = values[..., 0, :], values[..., 1:, :]
        else:
            values = self._predicted(points, x, columns, settings[..., 1:, :], wanted)
        return known, (values - known[..., None, :]) * (1 / steps)

    def linear_terms(self, points: Points, x: Any) -> tuple[Curves, Curves]:
        """Return the model's values, and its slopes along the linear parameters, unweighted."""
        # Any step is exact, and a long one rounds least.
        ends = [self.inward(points, self.width / 2)]
        return self.secants(points, x, slice(0, self.linear), ends)

    def weighted(self, data: Block, changes: Curves) -> Curves:
        """Divide each data set's curves by its sigma. Points that are left out become 0."""
        weights = data.weights[..., None, :]
        return whitened(module_of(changes).where(weights > 0, changes * weights, 0), self.whitener)

    def errors(self, data: Block, values: Curves) -> Curves:
        """Return the residuals divided by sigma, or for the Poisson likelihood the values."""
        changes = values if self.loss == "poisson" else values - data.values
        return self.weighted(data, changes[..., None, :])[..., 0, :]

    def compared(self, data: Block, values: Curves, slopes: Curves) -> Compared:
        """Return the loss, and residuals and columns whose squares have its gradient.

        Args:
            values, slopes: the model's, as `secants` gives them.
        """
        errors, columns = self.errors(data, values), self.weighted(data, slopes)
        if self.loss == "squares":
            return finite_or((errors**2).sum(-1), np.inf), errors, columns
        if self.loss == "poisson":
            losses, errors, root = deviance(errors, data.values)
        else:
            losses, weights, _ = ROBUST[self.loss](module_of(errors), (errors / self.f_scale) ** 2)
            # Adding 0 times an infinite residual rules it out, though its arctan is finite.
            losses, root = losses * self.f_scale**2 + 0 * errors, weights**0.5
            errors = errors * root
        return finite_or(losses.sum(-1), np.inf), errors, columns * root[..., None, :]

    def curves(self, points: Points) -> Curves:
        """Return the model's values at some points, for the predictors that it is probed with."""
        return self.form.flattened(self.model.curves(self.expanded(points)))

    def bound(self, step: Function) -> Function:
        """Return a step of the search, ready to call, with these residuals as first argument."""
        return functools.partial(step, self)

    def _predicted(
        self, points: Points, x: Any, columns: slice, moved: Moved, wanted: Any
    ) -> Curves:
        """Return the model's values with the `columns` of each point set to each row of `moved`."""
        full = points[..., None, :].repeat(moved.shape[-2], axis=-2)
        full[..., columns] = moved
        predicted = np.full((*full.shape[:-1], self.form.size), np.nan)
        rows = np.flatnonzero(np.broadcast_to(wanted, len(full)))
        if (settings := self.expanded(full[rows])).size:
            own = taken(x, rows.repeat(settings[0, ..., 0].size))
            curves = self.model.curves(settings.reshape(-1, len(self.fixed)), own, charged=True)
            predicted[rows] = self.form.flattened(curves).reshape(*settings.shape[:-1], -1)
        return predicted
