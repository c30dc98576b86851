"""Refusing an answer that rests on an index out of range, of which JAX says nothing."""

import contextlib
import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jecga._checks import InputError
from jecga._fit.data import Weighted
from jecga._fit.residuals import Residuals, Traced
from jecga._user.indices import may_overrun, overrun


class IndexCheck:
    """It compiles nothing unless the model has an index that JAX would clamp."""

    def __init__(self, residuals: Residuals) -> None:
        self.residuals, self._traced = residuals, jax.jit(self._of_all)

    def __call__(
        self, points: Float[np.ndarray, "F D"], data: Weighted, found: Bool[np.ndarray, " F"]
    ) -> int:
        """Check the answers that were `found`, and return the evaluations that each has taken."""
        if isinstance(self.residuals, Traced):
            _check(self._traced, points, data._replace(weights=data.weights * found[:, None]))
            return 0
        if not isinstance(self.residuals.model.returned, jax.Array):
            return 0
        for row in np.flatnonzero(found):
            # The model still gets numbers, so that only its operations of JAX's are traced.
            _check(jax.jit(functools.partial(self._of_one, points[row])), data.at(np.array([row])))
        return 1

    def _of_all(self, points: Float[Any, "F D"], data: Weighted) -> Float[Any, "F 1 M"]:
        assert isinstance(self.residuals, Traced)
        return data.residuals(jax.lax.map(self.residuals.predicted, points)[:, None], jnp)

    def _of_one(self, point: Float[np.ndarray, " D"], data: Weighted) -> Float[Any, "1 1 M"]:
        residuals, model = self.residuals, self.residuals.model
        returned = model.result_at(residuals.layout.all_of(point, model.parameters), model.given)
        return data.residuals(residuals.data.flattened(returned, jnp)[None, None], jnp)


def _check(function: Callable[..., Any], *arguments: Any) -> None:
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
