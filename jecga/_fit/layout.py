"""Learning from a model's values which parameters it is linear in, and how much it rounds."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from jecga._fit.data import Data
from jecga._fit.model import TRIES, Layout, Model

_EPS = float(np.finfo(float).eps)
_WITNESSES = 3  # points to test at
_LINE, _SPACING = 9, 1e-4  # points on a line that shows the noise, and their share of each value
_ROUGHEST = 1e-4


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

    tried = drawn(min(TRIES, most_calls // 4))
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
