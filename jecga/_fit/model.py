"""Calling a model plainly, and checking that its values are those of the user's own call."""

import cmath
import contextlib
import pickle
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jecga._checks import InputError, shown
from jecga._fit.arrays import as_floats, as_jax, as_predictors, copied
from jecga._fit.data import ONE_FOR_EACH, other_shape
from jecga._fit.labels import units_in
from jecga._fit.parameters import Parameters
from jecga._fit.shapes import Function, Values, taken
from jecga._minimize.plain import asks_for_jax
from jecga._user.modes import in_64_bits, mode_for, users_mode
from jecga._user.tolerances import OTHER_MODE, SAME_MODE

OUTAGE = 50  # failed calls in a row, after which a call that once worked is made again


class Model:
    """The user's function, with the form of `x` and the mode of JAX in which it is called.

    It gets NumPy arrays in JAX's 64-bit mode, unless it needs others. Call it in its `scope()`.

    Attributes:
        x, given: the predictors as plain arrays, and as the function gets them.
        calls, charged: all that have been made, and those that the search has counted.
        returned, error: what the function returned last, and its last `ArithmeticError`.
    """

    x64, _needs_jax = True, False
    calls = charged = _failures = 0
    _lost = ""  # why the function did not survive pickling
    returned: Any = None
    device: Any = None
    error: ArithmeticError | None = None
    _first: tuple[Values, np.ndarray] | None = None  # call that worked, and its result

    def __init__(
        self, function: Function, x: Any, parameters: Parameters, device: Any, own: Any = None
    ) -> None:
        """Keep a copy of `x`.

        Args:
            device: on which the model's JAX code runs, or None for the default.
            own: the predictors of one data set, if each has its own in `x`.
        """
        self.function, self.parameters, self.device = function, parameters, device
        self.x = self.given = as_predictors(x) if own is None else own
        self.x_units = units_in(x=x)
        self.title = getattr(function, "__name__", "<lambda>").replace("<lambda>", "the model")

    def __getstate__(self) -> dict[str, Any]:
        """Return what is pickled, with the function apart, since it need not come back."""
        import cloudpickle  # a stock JAX image lacks it

        kept = {"parameters": self.parameters, "title": self.title, "_lost": self._lost}
        # A card cannot be pickled, and may be absent when the fit is loaded.
        device = "cpu" if getattr(self.device, "platform", self.device) == "cpu" else None
        try:
            state = vars(self) | {"device": device, "returned": None, "error": None}
            return kept | {"all": cloudpickle.dumps(state)}
        except Exception as error:
            return kept | {"_lost": repr(error)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Load a pickled model, with its function if that can be had here."""
        try:
            state |= pickle.loads(state.pop("all")) if "all" in state else {}
        except Exception as error:
            state["_lost"] = repr(error)
        vars(self).update(state)

    def with_predictors(self, x: Any) -> "Model":
        """Return this model for some predictors, which it gets as they are, with no result kept."""
        new = object.__new__(Model)
        vars(new).update(vars(self), given=x, _first=None)
        return new

    @contextlib.contextmanager
    def scope(self, device: Any = None) -> Iterator[None]:
        """Set what a fit needs of JAX and NumPy in this thread, on `device` or the model's own."""
        if self._lost:
            raise InputError(
                f"This fit was pickled, and its model could not be ({self._lost}). Its numbers are "
                "whole: call this before pickling, or fit again with them as p0=."
            )
        device = device or self.device
        with (
            jax.default_device(device) if device else contextlib.nullcontext(),
            in_64_bits(),
            jax.default_matmul_precision("highest"),
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
            np.errstate(all="ignore"),
        ):
            yield

    def curves(self, values: Values, x: Any = None, charged: bool = False) -> np.ndarray:
        """Return its predictions for each row of `values`, and raise if it has stopped working.

        Args:
            x: the predictors for each row, or None for its own.
            charged: the search counts these calls.
        """
        self.charged += charged * len(values)
        curves = []
        for row, point in enumerate(values):
            # A local search begins where the model was first tried.
            if not row and x is None and self._first and np.array_equal(point, self._first[0]):
                curves.append(self._first[1])
                continue
            curves.append(self.at(point, self.given if x is None else taken(x, row)))
            works = cmath.isfinite(curves[-1].item(-1)) or np.isfinite(curves[-1]).any()
            self._failures = 0 if works else self._failures + 1
            if self._failures % OUTAGE == OUTAGE - 1:
                self.check_unchanged()
        if len(shapes := {curve.shape for curve in curves}) == 1:
            return np.array(curves)
        if len(shapes - {()}) > 1:
            raise other_shape(*list(shapes - {()})[:2])
        return np.array([np.broadcast_to(curve, max(shapes)) for curve in curves])

    def result_at(self, values: Values, x: Any) -> Any:
        """Call the function once, and return its result as it comes."""
        self.calls += 1
        with contextlib.nullcontext() if self.x64 else jax.enable_x64(False):
            if self._needs_jax:
                return self.parameters.call(self.function, as_jax(x), jnp.asarray(values), jnp)
            return self.parameters.call(self.function, copied(x), values, np)

    def at(self, values: Values, x: Any) -> np.ndarray:
        """Return its predictions at `x` as an array. An `ArithmeticError` gives one NaN."""
        try:
            self.returned = returned = self.result_at(values, x)
        except ArithmeticError as error:
            self.error = error
            return np.array(np.nan)
        except (AttributeError, TypeError) as error:
            if self._needs_jax or not asks_for_jax(error):
                raise
            self._needs_jax = True
            return self.at(values, x)
        if type(returned) is np.ndarray and returned.dtype.kind in "fc":
            return returned.copy()  # it may use that array again
        if returned is None:
            raise InputError(f"The model returned None, not numbers. {ONE_FOR_EACH}")
        return as_floats("The model's result", returned)

    def calibrate(self, x: Any, points: Values) -> np.ndarray:
        """Choose the form of `x` and the mode of JAX at the first of `points` that has values.

        Args:
            x: as the user gave it, or None if it has only the form that the model has now.

        Returns:
            Its predictions there, or else some that at least show their shape.
        """
        example = np.array(np.nan)
        for point in points:
            if x is not None and type(x) is not np.ndarray:
                self._choose_types(point, as_predictors(x, typed=True))
            predicted = self.at(point, self.given)
            example = max(predicted, example, key=np.ndim)
            if np.isfinite(predicted).any():
                self.x64 = not self._needs_users_mode(point, predicted)
                self._first = point, predicted if self.x64 else self.at(point, self.given)
                break
        return example

    def check_mode(self, values: Values) -> None:
        """Refuse an answer at which the user's own call would give other predictions."""
        if self._needs_users_mode(values, self.at(values, self.given)):
            raise InputError(
                "At the best fit, the model gives other values in JAX's 64-bit mode, which fit "
                "uses, than in yours. A fixed random key, for one, draws other numbers there: give "
                'jax.random a dtype, or begin with jax.config.update("jax_enable_x64", True).'
            )

    def check_unchanged(self) -> None:
        """Repeat the first call that worked, and raise if it now fails or gives other values."""
        if self._first:
            self._check_repeatable(*self._first)

    def _choose_types(self, values: Values, typed: Any) -> None:
        """Give the function `x` in its own types if it needs those, or computes otherwise."""
        own, bare = self._attempt(values, typed), self._attempt(values, self.x)
        self._needs_jax = False
        if own is not None and (
            bare is None
            or (own.shape == bare.shape and np.isfinite(own).any() and not _alike(own, bare))
        ):
            self.given = typed

    def _attempt(self, values: Values, x: Any) -> np.ndarray | None:
        """Return its predictions, or None if it fails, for a call that it may not be meant for."""
        with contextlib.suppress(Exception), warnings.catch_warnings(action="ignore"):
            return self.at(values, x)
        return None

    def _needs_users_mode(self, values: Values, ours: np.ndarray) -> bool:
        """Tell whether a call in the user's JAX mode differs from `ours` by more than rounding.

        A model whose values differ from call to call is refused.
        """
        with jax.enable_x64(users_mode()):
            users = self._attempt(values, self.given)
        if users is not None and _alike(ours, users):
            return False
        self._check_repeatable(values, ours)
        # With a large phase, for one, mere rounding changes much. Its draws show in its trace.
        with contextlib.suppress(Exception):  # it need not be traceable
            return mode_for(lambda: self.result_at(values, self.given)) is False
        return users is not None and not _alike(ours, users, OTHER_MODE)

    def _check_repeatable(self, values: Values, before: np.ndarray) -> None:
        """Call it again, and raise unless it gives the predictions that it gave `before`."""
        self.error = None
        if _alike(before, now := self.at(values, self.given)):
            return
        if self.error:
            self.error.add_note("jecga: the model fails where it worked before, so the fit ended.")
            raise self.error
        raise InputError(
            f"The model differs from call to call: with the parameters {shown(values.tolist())} it "
            f"gave {shown(before.tolist())}, and then {shown(now.tolist())}. It may have stopped "
            "working, or changed. If it draws random numbers, seed their generator anew in each "
            "call, or use jecga.minimize with noise=True."
        )


def _alike(one: np.ndarray, other: np.ndarray, rounding: float = SAME_MODE) -> bool:
    """Tell whether two curves agree, beside their variation: a large offset would hide much."""
    spread = one[np.isfinite(one)].std()
    return one.shape == other.shape and np.allclose(
        one, other, SAME_MODE**2, rounding * spread, True
    )
