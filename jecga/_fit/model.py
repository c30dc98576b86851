"""Calling a model plainly, and learning from its values which parameters it is linear in."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jecga._checks import InputError, shown
from jecga._fit.data import Data
from jecga._fit.parameters import Parameters
from jecga._minimize.plain import asks_for_jax
from jecga._user.values import unmasked

_EPS = float(np.finfo(float).eps)
_TRIES, _WITNESSES = 40, 3  # points: to find those at which the model has values, and to test at
_LINE, _SPACING = 9, 1e-4  # points on a line that shows the noise, and their share of each value
_ROUGHEST = 1e-4


class Model:
    def __init__(self, function: Callable[..., Any], x: Any, parameters: Parameters) -> None:
        self.function, self.x, self.parameters = function, x, parameters
        self.calls, self._needs_jax = 0, False

    def __call__(self, values: Float[np.ndarray, " P"], x: Any = None) -> np.ndarray:
        """An overflow in Python's own arithmetic gives NaN, as NumPy's would."""
        self.calls += 1
        given = self.x if x is None else x
        try:
            if self._needs_jax:
                returned = self.parameters.call(self.function, as_jax(given), jnp.asarray(values))
            else:  # it may change its arguments
                returned = self.parameters.call(self.function, _copied(given), values.copy())
        except ArithmeticError:
            return np.array(np.nan)
        except (AttributeError, TypeError) as error:
            if self._needs_jax or not asks_for_jax(error):
                raise
            self._needs_jax = True
            return self(values, x)
        if (predicted := unmasked(returned)).dtype.kind not in "biufc":
            raise InputError(f"The model returned {shown(returned)}: it must return numbers.")
        return predicted.copy()  # it may use that array again

    def example(self) -> np.ndarray:
        """What it returns at some ordinary point."""
        box, random = self.parameters.box, np.random.default_rng(0)
        for _ in range(_TRIES):
            predicted = self(random.uniform(box.start_lower, box.start_upper))
            if predicted.ndim or not np.isnan(predicted):
                break
        return predicted


class Layout(NamedTuple):
    """The free parameters as the search has them: those that the model is linear in come first."""

    order: Int[np.ndarray, " D"]  # their places among all
    linear: int
    precision: float  # of the model's values, relative

    def all_of(self, points: Float[Any, "... D"], parameters: Parameters, xp: Any = np) -> Any:
        places = np.argsort(np.r_[self.order, np.flatnonzero(~parameters.free)])
        fixed = parameters.box.lower[~parameters.free]
        fixed = xp.broadcast_to(fixed, points.shape[:-1] + fixed.shape)
        return xp.concatenate([points, fixed], axis=-1)[..., places]


def layout_of(model: Model, data: Data, most_calls: int) -> Layout:
    """A parameter counts as linear if the model is so in it together with those found before."""
    box, random = model.parameters.box, np.random.default_rng(0)
    free, limit = np.flatnonzero(model.parameters.free), model.calls + most_calls
    used = np.tile(~data.unusable, 1 + data.complex)

    def values(point: Float[np.ndarray, " P"]) -> Float[np.ndarray, " M"]:
        return data.flattened(model(point), np)[used].astype(float)

    def drawn(size: int) -> Float[np.ndarray, "size P"]:
        return random.uniform(box.start_lower, box.start_upper, (size, len(box.lower)))

    def is_linear(moved: list[int], base: Float[np.ndarray, " P"]) -> bool | None:
        """None if the last of them has no effect that would show."""
        start, end, alone = np.array([base] * 3)
        start[moved], end[moved] = drawn(2)[:, moved]
        alone[moved] = *start[moved[:-1]], end[moved[-1]]
        a, b, c, between = map(values, (start, end, alone, start + 0.37 * (end - start)))
        if not np.isfinite([a, b, c, between]).all():
            return None
        rounding = 100 * precision * (abs(a).max() + abs(b).max())
        if abs(a + 0.37 * (b - a) - between).max() > rounding:
            return False
        return True if abs(c - a).max() > 1e3 * rounding else None

    def holds_at_the_data(base: Float[np.ndarray, " P"]) -> bool:
        """Random points may all lie on one side of a kink, and the data on the other."""
        measured = data.block(0, 1)[0].values[0, used]
        ends, start = np.tile(base, (len(linear), 1)), values(base)
        ends[range(len(linear)), linear] = drawn(1)[0, linear]
        columns = np.array([values(end) - start for end in ends]).T
        lengths = np.linalg.norm(columns, axis=0)
        if not np.isfinite(lengths).all():
            return False
        lengths, ways = np.where(lengths > 0, lengths, 1), (ends - base).sum(axis=0)
        shares = np.linalg.lstsq(columns / lengths, measured - start)[0] / lengths
        fitted = base.copy()
        fitted[linear] = np.clip(
            base[linear] + shares * ways[linear], box.lower[linear], box.upper[linear]
        )
        shares = (fitted - base)[linear] / ways[linear]
        size = (1 + abs(shares).sum()) * (abs(start).max() + abs(columns).max())
        return bool(abs(values(fitted) - start - columns @ shares).max() <= 100 * precision * size)

    tried = drawn(min(_TRIES, most_calls // 4))
    bases = list(itertools.islice((p for p in tried if np.isfinite(values(p)).all()), _WITNESSES))
    precision, linear = _EPS, list[int]()
    if model.calls + _LINE * len(bases) <= limit:
        centre = (box.start_lower + box.start_upper) / 2
        noises = [_noise(values, base, centre) for base in bases]
        precision = float(np.clip(np.median(noises or [0]), _EPS, _ROUGHEST))
    for place in free.tolist():
        if model.calls + (7 + len(linear)) * len(bases) > limit or len(linear) == len(free) - 1:
            break
        verdicts = set()
        for base in bases:
            verdicts.add(is_linear([*linear, place], base))
            if False in verdicts:
                break
        linear += [place] * (verdicts - {None} == {True})
    if linear and not all(map(holds_at_the_data, bases)):
        linear = []
    order = np.array([*linear, *(place for place in free if place not in linear)])
    return Layout(order, len(linear), precision)


def _noise(values: Callable[..., Any], base: np.ndarray, centre: np.ndarray) -> float:
    """Relative, by Moré and Wild's test: a smooth function has next to no sixth differences."""
    step = _SPACING * np.sign(centre - base) * np.minimum(abs(base), abs(centre - base))
    line = np.array([values(base + number * step) for number in range(_LINE)])
    noise = np.sqrt(np.mean(np.diff(line, 6, axis=0) ** 2) / 924 / np.mean(line**2))
    return float(np.nan_to_num(noise))


def as_jax(x: Any) -> Any:
    """A table becomes a dict of its numeric columns."""
    if hasattr(x, "columns"):
        x = {name: np.asarray(x[name]) for name in x.columns}

    def converted(leaf: Any) -> Any:
        numeric = isinstance(leaf, np.ndarray) and leaf.dtype.kind in "biufc"
        return jnp.asarray(leaf) if numeric else leaf

    return jax.tree.map(converted, x)


def _copied(x: Any) -> Any:
    if isinstance(x, np.ndarray) or hasattr(x, "columns"):
        return x.copy()
    if isinstance(x, dict):
        return {name: _copied(part) for name, part in x.items()}
    return tuple(map(_copied, x)) if isinstance(x, tuple) else x
