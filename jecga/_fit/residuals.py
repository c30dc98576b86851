"""The weighted residuals of a model, and columns of their Jacobian by finite differences."""

import contextlib
import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jecga._checks import InputError
from jecga._fit.data import Block, Data
from jecga._fit.model import Model
from jecga._fit.shapes import (
    Curves,
    Function,
    Mask,
    Matrices,
    PerSet,
    Points,
    T,
    Values,
    Vectors,
    finite_or,
)
from jecga._user.indices import may_overrun, overrun

# The places of the free parameters among all, with those that the model is linear in first; the
# number of those; and the relative precision of the model's values.
Layout = tuple[Int[np.ndarray, " D"], int, float]
Moved = Float[Any, "F S n C"]  # n settings of C of the parameters, for each point
Used = Bool[Any, "F M"]

_NEAR_ZERO = 1e-3  # of a range that holds 0: the size of a parameter that is smaller
_UNSCALED = 1e-6  # in its place, while the parameter's scale is not known


class Residuals:
    """All that the search knows of the model. It calls that plainly, and computes with NumPy.

    `CompiledResiduals` overrides the few operations that JAX does in another way.
    """

    xp: Any = np  # the module of the arrays

    def __init__(self, model: Model, data: Data, layout: Layout) -> None:
        """Put the ranges of the free parameters into the order of the `layout`."""
        self.model, self.data = model, data
        self.order, self.linear, self.precision = layout
        self.lower, self.upper, self.start_lower, self.start_upper, self.logarithmic = (
            side[self.order] for side in (*model.parameters.box[:4], model.parameters.logarithmic)
        )
        self.dim, self.width = len(self.order), self.start_upper - self.start_lower
        self.nonlinear = self.dim - self.linear
        self.calls = 0  # of the model, which the search has charged to its data sets

    def expanded(self, points: Shaped[Any, "... D"], fixed: Any = None) -> Shaped[Any, "... P"]:
        """Return all parameters in the model's order. Fixed ones have their value, or `fixed`."""
        lower = self.model.parameters.box.lower
        values = np.full(
            points.shape[:-1] + lower.shape, lower if fixed is None else fixed, points.dtype
        )
        values[..., self.order] = points
        return values

    def rounding(self, data: Block) -> PerSet:
        """Return the sum of squares that rounding alone would leave of each data set."""
        return (4 * self.precision) ** 2 * data.size

    def variance(self, squares: PerSet, data: Block) -> PerSet:
        """Estimate a residual's variance from a fit's sum of squares. It is at least rounding's."""
        return squares / (data.used - self.dim).clip(1) + 1e4 * self.rounding(data)

    def steps(self, points: Points, scales: Any, share: float) -> Points:
        """Return steps for finite differences, which are a `share` of each parameter's size.

        Args:
            scales: the changes of the parameters that would change the model by its own size.
        """
        xp = self.xp
        scaled = xp.isfinite(scales) | (points == 0)
        least = xp.where(scaled, _NEAR_ZERO * self.width, (_UNSCALED * self.width).clip(0, 1))
        size = abs(points).clip(least * (self.lower <= 0) * (self.upper >= 0), self.width)
        return (share * xp.fmin(size, scales)).clip(64 * xp.spacing(abs(points)), self.width / 2)

    def clipped(self, points: Points) -> Points:
        """Return the nearest points within the bounds."""
        return points.clip(self.lower, self.upper)

    def inward(self, points: Points, steps: Points) -> Points:
        """Return the points moved up by the steps, or down where that would pass a bound."""
        return self.xp.where(points + steps <= self.upper, points + steps, points - steps)

    def secants(
        self, points: Points, columns: slice, ends: list[Points], wanted: Any = True
    ) -> tuple[Curves, Curves]:
        """Return the model's values at the points, and slopes of those. Neither is weighted.

        There is a slope for each of the `ends` and each parameter among `columns`, as that
        parameter alone goes to that end. Points that are not `wanted` may be left as NaN.
        """
        xp, start = self.xp, points[..., None, columns]
        alone = np.eye(start.shape[-1], dtype=bool)
        moved = [xp.where(alone, end[..., None, columns], start) for end in ends]
        settings = xp.concatenate([start, *moved], axis=2)
        values = self._predicted(points, columns, settings, wanted)
        steps = (settings - start)[:, :, 1:].sum(-1, keepdims=True)
        return values[:, :, 0], (values[:, :, 1:] - values[:, :, :1]) * (1 / steps)

    def linear_terms(self, points: Points, wanted: Any = True) -> tuple[Curves, Curves]:
        """Return the model's values, and its slopes along the linear parameters, unweighted."""
        # Any step is exact, and a long one rounds least.
        ends = [self.inward(points, self.width / 2)]
        return self.secants(points, slice(0, self.linear), ends, wanted)

    def compared(self, data: Block, values: Curves, slopes: Curves) -> tuple[Curves, Curves]:
        """Return the residuals and the columns of their Jacobian, given the model's `secants`."""
        weights = data.weights[:, None, None]
        errors, columns = (
            self.data.whitened(self.xp.where(weights > 0, changes * weights, 0))
            for changes in ((values - data.values[:, None])[:, :, None], slopes)
        )
        return errors[:, :, 0], columns

    def bound(self, step: Function) -> Function:
        """Return a step of the search, ready to call, with these residuals as first argument."""
        return functools.partial(step, self)

    def solved(self, matrices: Matrices, vectors: Vectors) -> Vectors:
        """Solve linear systems whose matrices are positive definite, with a diagonal near 1."""
        matrices = finite_or(matrices, np.eye(vectors.shape[-1]))
        return np.linalg.solve(matrices, vectors[..., None])[..., 0]

    def repeated(self, times: int, step: Callable[[T], T], state: T) -> T:
        """Apply `step` to the state so many times."""
        for _ in range(times):
            state = step(state)
        return state

    def check_traced(self, values: Values) -> None:
        """Refuse a model that tracing changes, which cannot happen to a plain one."""

    def check_indices(self, points: Points, used: Used) -> None:
        """Refuse the answers for a block if a `used` value rests on an index that JAX clamped."""
        model = self.model

        def predicted(row: Any) -> Curves:
            # The model still gets numbers, so that only its operations of JAX's are traced.
            returned = model.result_at(self.expanded(points[row]), model.given)
            return jnp.where(used[row], self.data.flattened(returned), 0)

        if isinstance(model.returned, jax.Array):
            for row in np.flatnonzero(used.any(axis=1)):
                refuse_overrun(jax.jit(functools.partial(predicted, row)))

    def _predicted(self, points: Points, columns: slice, moved: Moved, wanted: Mask) -> Curves:
        """Return the model's values with the `columns` of each point set to each row of `moved`."""
        full = points[:, :, None].repeat(moved.shape[2], axis=2)
        full[..., columns] = moved
        predicted = np.full(full.shape[:3] + self.data.usable.shape, np.nan)
        settings = self.expanded(full)
        for place in zip(*np.broadcast_to(wanted, full.shape[:2]).nonzero(), strict=True):
            predicted[place] = [self.data.flattened(self.model(each)) for each in settings[place]]
            self.calls += moved.shape[2]
        return predicted


def refuse_overrun(function: Function, *arguments: Any) -> None:
    """Raise if the result of a JAX function rests on an index out of range."""
    found = ""
    with contextlib.suppress(Exception):  # a plain model need not be traceable
        if may_overrun(jax.make_jaxpr(function)(*arguments)):
            found = overrun(operator.call, function, *arguments)
    if found:
        raise InputError(
            f"The best fit rests on an index out of range: {found}. JAX silently reads another "
            "entry there, or drops a write. Indices count from 0: correct the model, narrow the "
            "bounds, or say what you mean with jnp.clip or mode=."
        )
