"""`compile=True`: the search's steps as programs, with the model traced into them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jecga._batch.devices import Request
from jecga._batch.programs.compiling import compiler_options
from jecga._checks import InputError
from jecga._fit.residuals import Traced
from jecga._kernels.lapack import without_deadlocks
from jecga._kernels.target import tracing_for
from jecga._user.problem import Problem

_REMEDY = "leave out compile=True, to have it simply called"


class Programs:
    def __init__(self, residuals: Traced, request: Request) -> None:
        self.residuals, self.gpu = residuals, request.gpu_step
        self._check()

    def compiled(self, function: Callable[..., Any]) -> Any:
        def traced(*arguments: Any) -> Any:
            with tracing_for(self.gpu):
                return function(*arguments)

        return jax.jit(without_deadlocks(traced), compiler_options=compiler_options())

    def check_at(self, point: Float[np.ndarray, " D"]) -> None:
        """Tracing can change what NumPy code means."""
        residuals, model = self.residuals, self.residuals.model
        values = residuals.layout.all_of(point, model.parameters)
        plain = residuals.data.flattened(model.at(values, model.given), np)
        traced = np.asarray(residuals.predicted(jnp.asarray(point)))
        size = np.max(abs(plain), initial=0, where=np.isfinite(plain))
        tolerance = max(1e-6, 100 * residuals.layout.precision) * size
        if not np.allclose(traced, plain, 0, tolerance, equal_nan=True):
            raise InputError(
                "The model gives other values with JAX's arrays than with NumPy's, as an operation "
                f"in place may do: {_REMEDY}."
            )

    def _check(self) -> None:
        """It passes the guards of `Problem`."""
        ranges = self.residuals.ranges

        def model(point: Any) -> Any:
            return jnp.sum(self.residuals.predicted(point))

        try:
            Problem(model, ranges.start_lower, ranges.start_upper)
        except InputError as error:
            raise InputError(f"{error}\nOr {_REMEDY}.") from error
        self.check_at(np.random.default_rng(0).uniform(ranges.start_lower, ranges.start_upper))
