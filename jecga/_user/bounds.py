"""Turning what users write for bounds into checked arrays."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jecga._checks import MAX_DIM, InputError, shown, whole_number
from jecga._user.labels import check_bare


class Box(NamedTuple):
    lower: Float[np.ndarray, " D"]
    upper: Float[np.ndarray, " D"]
    start_lower: Float[np.ndarray, " D"]
    start_upper: Float[np.ndarray, " D"]
    integer: Bool[np.ndarray, " D"]


class _Unset:
    def __repr__(self) -> str:
        return "..."


UNSET: Any = _Unset()  # None is taken: it means that there is no bound


def unzipped(bounds: Any) -> tuple[Any, Any]:
    """Lower and upper, from SciPy's (min, max) pairs or its `Bounds`."""
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        return bounds.lb, bounds.ub
    pairs = np.array(list(bounds) if isinstance(bounds, Iterator) else bounds, object)
    if pairs.shape[-1:] != (2,) or pairs.ndim > 2:
        given = "No bounds were given" if bounds is UNSET else f"The bounds are {shown(bounds)}"
        raise InputError(
            f"{given}: give a (min, max) pair for each variable, or "
            "scipy.optimize.Bounds. Problem also takes lower and upper, or variables=."
        )
    return pairs[..., 0].tolist(), pairs[..., 1].tolist()


def checked_box(lower: Any, upper: Any, dim: Any, start: Any, integer: Any) -> Box:
    check_bare(lower=lower, upper=upper, start=start, integer=integer)
    _check_one_reading(lower, upper)
    if upper is UNSET:
        lower, upper = unzipped(lower)
        if dim is not None and np.shape(lower) == (1,):  # as `Bounds` keeps a scalar
            lower, upper = lower[0], upper[0]
    given = {
        "lower": as_numbers("lower", lower, -np.inf),
        "upper": as_numbers("upper", upper, np.inf),
    }
    if start is not None:
        if not hasattr(start, "__len__") or len(start) != 2:
            raise InputError(f"start={shown(start)} is not a range: give a pair (lower, upper).")
        given |= {f"start[{side}]": as_numbers(f"start[{side}]", start[side]) for side in (0, 1)}
    size = _dimension(given, dim)
    low, high, *starts = (np.broadcast_to(values, size).copy() for values in given.values())
    _refuse(low > high, "lower {} is above upper {}", "Swap them.", low, high)
    start_low, start_high = starts or (low.copy(), high.copy())
    _refuse(
        ~np.isfinite(start_low) | ~np.isfinite(start_high),
        "the range from lower {} to upper {} is infinite",
        "Give finite bounds, or a finite start=(lower, upper) for an unbounded search.",
        start_low,
        start_high,
    )
    _refuse(
        (start_low > start_high) | (start_low < low) | (start_high > high),
        "start ({}, {}) is not a range within the bounds",
        "Keep lower <= start[0] <= start[1] <= upper.",
        start_low,
        start_high,
    )
    _refuse(
        (start_low == start_high) & (low < high),
        "start ({}, {}) has no width to search",
        "Widen it; to start from one point, give run_batch initial=.",
        start_low,
        start_high,
    )
    with np.errstate(over="ignore"):
        width = np.where(np.isinf(high), start_high, high) - np.where(np.isinf(low), start_low, low)
    _refuse(
        np.isinf(width),
        "the width from lower {} to upper {} overflows",
        "Narrow the bounds or rescale the variable.",
        low,
        high,
    )
    whole = _integer_mask(integer, size)
    for name, below, above in (("bounds", low, high), ("start", start_low, start_high)):
        message = f"{name} {{}} to {{}} hold no integer"
        _refuse(whole & (np.ceil(below) > above), message, "Widen them.", below, above)
        below[whole], above[whole] = np.ceil(below[whole]), np.floor(above[whole])
    box = Box(low, high, start_low, start_high, whole)
    for values in box:
        values.flags.writeable = False
    return box


def confined(point: Float[np.ndarray, " D"], box: Box) -> Float[np.ndarray, " D"]:
    return np.where(box.integer, np.round(point), point).clip(box.lower, box.upper)


def ordinary_point(box: Box) -> Float[np.ndarray, " D"]:
    """One that a run might evaluate. The middle of the box is too often a singular one."""
    return confined(np.random.default_rng(0).uniform(box.start_lower, box.start_upper), box)


def as_numbers(name: str, value: Any, for_none: float = np.nan) -> np.ndarray:
    try:
        given = np.asarray(value)
        if given.dtype.kind not in "biufO":
            raise TypeError
        values = np.where(np.equal(given, np.array(None)), for_none, given).astype(float)
    except (TypeError, ValueError, OverflowError):
        raise InputError(
            f"{name}={shown(value)} is not numeric, or overflows: give a number, or one for "
            "each variable."
        ) from None
    if values.ndim > 1:
        raise InputError(
            f"{name} has shape {values.shape}: give a number or a flat list. "
            "Pairs of (min, max) go in lower alone."
        )
    if np.isnan(values).any():
        raise InputError(f"{name}={shown(value)} holds NaN: give a number for every variable.")
    return values


def _check_one_reading(lower: Any, upper: Any) -> None:
    """For two variables, two (min, max) pairs have the same shape as a lower and an upper side."""
    if upper is UNSET:  # in the form that `curve_fit` and `least_squares` take
        rows = lower if isinstance(lower, tuple) else ()
        doubtful = not any(isinstance(row, tuple) for row in rows)
    else:
        rows = lower, upper
        doubtful = all(isinstance(row, tuple) for row in rows)
    if not doubtful or len(rows) != 2 or any(np.array(row, object).shape != (2,) for row in rows):
        return
    first, second = (as_numbers("bounds", row, np.inf) for row in rows)
    as_sides, as_pairs = first < second, np.array([first[0] <= first[1], second[0] <= second[1]])
    if upper is UNSET:
        ambiguous = as_sides.all() and as_pairs.all() and first[1] != second[0]
    else:  # nobody is likely to hold a variable fixed in this way
        ambiguous = (first == second)[np.isfinite(first)].any() and np.diff(
            [first, second]
        ).min() > 0
    if ambiguous:
        raise InputError(
            f"The bounds {shown(rows)} may be two (min, max) pairs, or a lower and an upper side. "
            "Give pairs as one list, [(min, max), (min, max)], or sides as two, lower=[...], "
            "upper=[...]."
        )


def _dimension(given: dict[str, np.ndarray], dim: Any) -> int:
    lengths = {name: len(values) for name, values in given.items() if values.ndim}
    if dim is not None:
        lengths["dim"] = whole_number("dim", dim, 1, MAX_DIM)
    if not lengths:
        raise InputError("lower and upper are scalars: say how many variables there are with dim=.")
    if len(set(lengths.values())) > 1:
        listed = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        raise InputError(f"Lengths differ ({listed}): give each one entry for each variable.")
    return whole_number("dim (the length of the bounds)", next(iter(lengths.values())), 1, MAX_DIM)


def _integer_mask(integer: Any, size: int) -> np.ndarray:
    mask = np.asarray(integer)
    if mask.dtype != bool or mask.shape not in ((), (size,)):
        raise InputError(
            f"integer={shown(integer)} is not a mask: give True, False or a list of {size} of them."
        )
    return np.broadcast_to(mask, size).copy()


def _refuse(wrong: np.ndarray, cause: str, remedy: str, *values: np.ndarray) -> None:
    if wrong.any():
        index = int(wrong.argmax())
        filled = cause.format(*(float(column[index]) for column in values))
        raise InputError(f"Variable {index}: {filled}. {remedy}")
