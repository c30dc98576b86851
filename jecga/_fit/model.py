"""Calling a model plainly, and checking that its values are those of the user's own call."""

import cmath
import contextlib
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jecga._checks import InputError, shown
from jecga._fit import data
from jecga._fit.labels import units_in
from jecga._fit.parameters import Parameters
from jecga._minimize.plain import asks_for_jax
from jecga._user.modes import in_64_bits, mode_for, users_mode
from jecga._user.tolerances import OTHER_MODE, SAME_MODE, agree

TRIES = 40  # points, to find those at which the model has values
LONG_RUN = 50  # of failed calls, after which a call that once worked is made again
MOST_CHECKS = 6  # the calls of `check_at`
_NUDGE = 2e-6  # relative: what the rounding of a few operations in 32 bits comes to
_OUR_MODE = contextlib.nullcontext()


@contextlib.contextmanager
def scope(device: Any = None) -> Iterator[None]:
    """Set what a fit needs of JAX, for this thread only. With no device, the user's stays."""
    with (
        contextlib.nullcontext() if device is None else jax.default_device(device),
        in_64_bits(),
        jax.default_matmul_precision("highest"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        np.errstate(all="ignore"),
    ):
        yield


class Model:
    """It gets NumPy arrays in JAX's 64-bit mode, unless the user's own call gives other values.

    Call it inside its `scope()`.
    """

    # A `Fit` is stored by pickling it, and one without these fields must still predict.
    device: Any = None
    x64 = True
    own_x: Any = None  # in its own types, if the function needs those
    x_units: Mapping[str, Any] = {}

    def __init__(
        self, function: Callable[..., Any], x: Any, parameters: Parameters, device: Any
    ) -> None:
        self.function, self.parameters = function, parameters
        self.device = "cpu" if getattr(device, "platform", None) == "cpu" else device
        self.x, self.x_units = data.as_predictors(x), units_in("x", x)
        self.calls, self.checks = 0, 0  # the second are the calls that no search has counted
        self.returned: Any = None  # by the last call
        self.error: ArithmeticError | None = None  # the last that it raised
        self._users_x64 = users_mode()
        self._needs_jax, self._failures = False, 0
        self._first: tuple[np.ndarray, np.ndarray] | None = None  # call that worked, and its values

    def __getstate__(self) -> dict[str, Any]:
        """A card cannot be pickled, and may not be there when the fit is loaded."""
        return vars(self) | {"device": "cpu" if self.device == "cpu" else None, "returned": None}

    @property
    def given(self) -> Any:
        """The `x` that the function gets."""
        return self.x if self.own_x is None else self.own_x

    def scope(self) -> contextlib.AbstractContextManager[None]:
        return scope(self.device)

    def __call__(self, values: Float[np.ndarray, " P"]) -> np.ndarray:
        """Call it for the search, which ends if the model has stopped working."""
        predicted = self.at(values, self.given)
        if predicted.size and (cmath.isfinite(predicted.item(0)) or np.isfinite(predicted).any()):
            self._failures, self._first = 0, self._first or (values.copy(), predicted)
        else:
            self._failures += 1
            if self._failures % LONG_RUN == 0:
                self.check_unchanged()
        return predicted

    def result_at(self, values: Float[np.ndarray, " P"], x: Any) -> Any:
        self.calls += 1
        with _OUR_MODE if self.x64 else jax.enable_x64(False):
            if self._needs_jax:
                return self.parameters.call(self.function, as_jax(x), jnp.asarray(values))
            # It may change its arguments.
            return self.parameters.call(self.function, data.copied(x), values.copy())

    def at(self, values: Float[np.ndarray, " P"], x: Any) -> np.ndarray:
        """An overflow in Python's own arithmetic gives NaN, as NumPy's would."""
        try:
            self.returned = self.result_at(values, x)
        except ArithmeticError as error:
            self.error = error
            return np.array(np.nan)
        except (AttributeError, TypeError) as error:
            if self._needs_jax or not asks_for_jax(error):
                raise
            self._needs_jax = True
            return self.at(values, x)
        if type(self.returned) is np.ndarray and self.returned.dtype.kind in "fc":
            return self.returned.copy()  # it may use that array again
        if self.returned is None:
            raise InputError(f"The model returned None, not numbers. {data.ONE_FOR_EACH}")
        return data.filled(data.as_array("The model's result", self.returned))

    def example(self, x: Any, tries: int) -> np.ndarray:
        """Return its values at some ordinary point, and choose there how it is to be called."""
        box, random = self.parameters.box, np.random.default_rng(0)
        choosing, predicted = data.is_rich(x), np.array(np.nan)
        for _ in range(min(tries, TRIES)):
            point = random.uniform(box.start_lower, box.start_upper)
            own = self._chosen(point, data.as_given(x)) if choosing else self.at(point, self.given)
            predicted = own if own.ndim >= predicted.ndim else predicted
            if np.isfinite(own).any():
                if not self._is_users(point, own):
                    self.x64 = False
                break
        return predicted

    def check_at(self, values: Float[np.ndarray, " P"]) -> None:
        """Refuse an answer at which the user's own call would give other values."""
        if not self._is_users(values, self.at(values, self.given)):
            raise InputError(
                "At the best fit, the model gives other values in JAX's 64-bit mode, which fit "
                "uses, than in yours. A fixed random key, for one, draws other numbers there: give "
                'jax.random a dtype, or begin with jax.config.update("jax_enable_x64", True).'
            )

    def check_unchanged(self) -> None:
        """Repeat the first call that worked, which shows an outage or a change of the model."""
        if self._first is None:
            return
        (values, before), self.error = self._first, None
        now, self.checks = self.at(values, self.given), self.checks + 1
        if self.error is not None:
            self.error.add_note("jecga: the model fails where it worked before, so the fit ended.")
            raise self.error
        self._check_repeated(values, before, now)

    def _chosen(self, point: Float[np.ndarray, " P"], own_x: Any) -> np.ndarray:
        """Give it `own_x` from now on, if it needs that or computes something else with it."""
        own = None
        with contextlib.suppress(Exception), warnings.catch_warnings(action="ignore"):
            own = self.at(point, own_x)
        returned, self._needs_jax = self.returned, False
        try:
            bare = self.at(point, self.given)
            if own is None or own.shape != bare.shape or not np.isfinite(own).any():
                return bare
            if alike(own, bare, SAME_MODE):
                return bare
        except Exception:
            if own is None:
                raise
        self.own_x, self.returned, self._needs_jax = own_x, returned, False
        return own

    def _is_users(self, values: Float[np.ndarray, " P"], ours: np.ndarray) -> bool:
        """Tell whether a call in the user's JAX mode gives `ours`. Refuse a random model."""
        try:
            with jax.enable_x64(self._users_x64), warnings.catch_warnings(action="ignore"):
                users = self.at(values, self.given)
        except Exception:  # it works only in our mode
            users = None
        if users is not None and alike(ours, users, SAME_MODE):
            return True
        self._check_repeated(values, ours, self.at(values, self.given))
        if users is None or users.shape != ours.shape:
            return users is None
        with contextlib.suppress(Exception):  # it need not be traceable
            if mode_for(lambda: self.result_at(values, self.given)) is False:
                return False
        # With a large phase, for one, rounding to 32 bits changes the values much.
        box, shares = self.parameters.box, np.random.default_rng(0).uniform(1, 3, len(values))
        nudge = _NUDGE * shares * abs(values) * np.where(values < box.upper, 1, -1)
        nudged = self.at(np.clip(values + nudge, box.lower, box.upper), self.given)
        slack = _largest(nudged - ours) if nudged.shape == ours.shape else 0
        overflows = ~(abs(ours) < np.finfo(np.float32).max) | ~np.isfinite(users)
        users = np.where(overflows | (abs(users - ours) <= slack + _NUDGE * abs(ours)), ours, users)
        return alike(ours, users, OTHER_MODE)

    def _check_repeated(self, values: np.ndarray, before: np.ndarray, now: np.ndarray) -> None:
        if not alike(before, now, SAME_MODE):
            raise InputError(
                f"The model differs from call to call: with the parameters {shown(values.tolist())}"
                f" it gave {shown(before.tolist())}, and then {shown(now.tolist())}. It may have "
                "stopped working, or changed. If it draws random numbers, seed their generator "
                "anew in each call, or use jecga.minimize with noise=True."
            )


class Layout(NamedTuple):
    """The free parameters as the search has them: those that the model is linear in come first."""

    order: Int[np.ndarray, " D"]  # their places among all
    linear: int
    precision: float  # of the model's values, relative

    def all_of(self, points: Float[np.ndarray, "... D"], parameters: Parameters) -> np.ndarray:
        """Return all parameters in the model's order, given the free ones in the search's."""
        values = np.empty(points.shape[:-1] + parameters.box.lower.shape)
        values[...], values[..., self.order] = parameters.box.lower, points
        return values


def alike(one: np.ndarray, other: np.ndarray, rounding: float) -> bool:
    """Tell whether two curves agree, beside their variation: a large offset would hide much."""
    finite = one[np.isfinite(one)]
    level = finite.mean() if finite.size else 0
    usual = max(_largest(one - level), SAME_MODE * abs(level))
    if one.shape != other.shape:
        return False
    return bool(agree(one - level, other - level, usual, rounding).all())


def _largest(values: np.ndarray) -> float:
    return float(np.max(abs(values), initial=0, where=np.isfinite(values)))


def as_jax(x: Any) -> Any:
    """A table becomes a dict of its numeric columns."""
    if hasattr(x, "columns"):
        x = {name: np.asarray(x[name]) for name in x.columns}

    def converted(leaf: Any) -> Any:
        numeric = isinstance(leaf, np.ndarray) and leaf.dtype.kind in "biufc"
        return jnp.asarray(leaf) if numeric else leaf

    return jax.tree.map(converted, x)
