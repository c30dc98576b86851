"""Turning what users write for bounds into checked arrays."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jecga._checks import MAX_DIM, InputError, shown, whole_number
from jecga._kernels.shapes import HostPoint
from jecga._user.labels import check_bare

# The lower and the upper bounds, and the two ends of the range in which a search starts.
Sides = Float[np.ndarray, "4 ..."]


class Box(NamedTuple):
    """Each variable's bounds, the finite range in which its search starts, and if it is whole."""

    lower: HostPoint
    upper: HostPoint
    start_lower: HostPoint
    start_upper: HostPoint
    integer: Bool[np.ndarray, " D"]


UNSET: Any = ...  # a bound that was left out; None means that there is no bound


def unzipped(bounds: Any) -> tuple[Any, Any]:
    """Return the lower and the upper bounds in SciPy's (min, max) pairs, or in its `Bounds`."""
    if hasattr(bounds, "lb"):
        return bounds.lb, bounds.ub
    pairs = np.array(list(bounds) if isinstance(bounds, Iterator) else bounds, object)
    if pairs.shape[-1:] != (2,) or pairs.ndim > 2:
        given = "No bounds were given" if bounds is UNSET else f"The bounds are {shown(bounds)}"
        raise InputError(
            f"{given}: give a (min, max) pair for each variable, or "
            "scipy.optimize.Bounds. Problem also takes lower and upper, or variables=."
        )
    return tuple(pairs.T.tolist())


def checked_box(lower: Any, upper: Any, dim: Any, start: Any, integer: Any) -> Box:
    """Return the read-only `Box` for these arguments of `Problem`, or raise an `InputError`."""
    check_bare(lower=lower, upper=upper, start=start, integer=integer)
    _check_one_reading(lower, upper)
    if upper is UNSET:
        lower, upper = unzipped(lower)
        if dim is not None and np.shape(lower) == (1,):  # as `Bounds` keeps a scalar
            lower, upper = lower[0], upper[0]
    given = given_sides(lower, upper, start)
    size, whole = _dimension(given, dim), np.array(integer)
    if whole.dtype != bool or whole.shape not in ((), (size,)):
        raise InputError(
            f"integer={shown(integer)} is not a mask: give True, False or a list of {size} of them."
        )
    sides = low, high, start_low, start_high = checked_sides(given, (size,), whole)
    fault = "start ({2}, {3}) has no width to search. Widen it, or give run_batch initial=."
    _refuse({fault: (start_low == start_high) & (low < high)}, sides)
    sides = np.where(whole, rounded_inwards(sides), sides)
    return Box._make(np.broadcast_to(each, size) for each in (*sides, whole))


def given_sides(lower: Any, upper: Any, start: Any, ndim: int = 1) -> dict[str, np.ndarray]:
    """Return the bounds, and the ends of `start` if it is given, as arrays by their names."""
    sides = {"lower": (lower, -np.inf), "upper": (upper, np.inf)}
    if start is not None:
        if not hasattr(start, "__len__") or len(start) != 2:
            raise InputError(f"start={shown(start)} is not a range: give a pair (lower, upper).")
        sides |= {f"start[{side}]": (end, np.nan) for side, end in enumerate(start)}
    return {name: as_numbers(name, *side, ndim) for name, side in sides.items()}


def checked_sides(
    given: dict[str, np.ndarray], shape: tuple[int, ...], whole: Any, title: str = "Variable {4}: "
) -> Sides:
    """Broadcast what `given_sides` returned to `shape`, and refuse ranges that cannot be searched.

    `whole` marks the integers. An error begins with `title`, in which {4} is the variable's index.
    """
    # Without a start range, the bounds are repeated.
    sides = np.resize([np.broadcast_to(side, shape) for side in given.values()], (4, *shape))
    low, high, start_low, start_high = sides
    with np.errstate(all="ignore"):
        width = np.ptp(np.where(np.isinf(sides), start_low, sides), axis=0)
    faults = {
        "lower {0} is above upper {1}. Swap them.": low > high,
        "the range from lower {2} to upper {3} is infinite. Give finite bounds, or a finite "
        "start=(lower, upper) for an unbounded search.": np.isinf(sides[2:]).any(axis=0),
        "start ({2}, {3}) is not a range within the bounds. Keep lower <= start[0] <= start[1] <= "
        "upper.": (start_low > start_high) | (start_low < low) | (start_high > high),
        "the width from lower {0} to upper {1} overflows. Narrow the bounds or rescale the "
        "variable.": np.isinf(width),
        "the ends {2} and {3} hold no integer. Widen them.": whole
        & (np.ceil(start_low) > start_high),
    }
    _refuse(faults, sides, title)
    return sides


def rounded_inwards(sides: Sides) -> Sides:
    """Return the least and the greatest whole numbers in the bounds, and in the start range."""
    rounded = np.floor(sides)
    rounded[::2] = np.ceil(sides[::2])
    return rounded


def confined(point: HostPoint, box: Box) -> HostPoint:
    """Return the nearest point within the bounds that is whole where it has to be."""
    return np.where(box.integer, np.round(point), point).clip(box.lower, box.upper)


def ordinary_point(box: Box, seed: int = 0) -> HostPoint:
    """Return a random point of the start range. Its middle is too often a singular one."""
    return confined(np.random.default_rng(seed).uniform(box.start_lower, box.start_upper), box)


def as_numbers(name: str, value: Any, for_none: float = np.nan, ndim: int = 1) -> np.ndarray:
    """Convert an argument to floats with at most `ndim` axes. None becomes `for_none`.

    Raises:
        InputError: naming the argument by `name`, if it is not numeric or holds NaN.
    """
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
    if values.ndim > ndim:
        raise InputError(
            f"{name} has shape {values.shape}: give a number or a flat list. "
            "Pairs of (min, max) go in lower alone."
        )
    if np.isnan(values).any():
        raise InputError(f"{name}={shown(value)} holds NaN: give a number for every variable.")
    return values


def _check_one_reading(lower: Any, upper: Any) -> None:
    """Refuse bounds of two variables that may be meant either as two pairs or as two sides."""
    rows = lower if upper is UNSET else (lower, upper)
    if not isinstance(rows, tuple) or [np.array(row, object).shape for row in rows] != [(2,)] * 2:
        return
    (a, b), (c, d) = (as_numbers("bounds", row, np.inf) for row in rows)
    tuples = sum(isinstance(row, tuple) for row in rows)
    if upper is UNSET:  # as `curve_fit` and `least_squares` take their two sides
        ambiguous = not tuples and a < c <= d and a <= b < d and b != c
    else:  # read as sides they hold a variable fixed, which nobody is likely to do in this way
        ambiguous = tuples == 2 and a < b and c < d and (-np.inf < a == c or b == d < np.inf)
    if ambiguous:
        raise InputError(
            f"The bounds {shown(rows)} may be two (min, max) pairs, or a lower and an upper side. "
            "Give pairs as one list, [(min, max), (min, max)], or sides as two, lower=[...], "
            "upper=[...]."
        )


def _dimension(given: dict[str, np.ndarray], dim: Any) -> int:
    """Return the number of variables, on which `dim` and all the `given` lists must agree."""
    lengths = {name: len(values) for name, values in given.items() if values.ndim}
    if dim is not None:
        lengths["dim"] = whole_number("dim", dim, 1, MAX_DIM)
    if not lengths:
        raise InputError("lower and upper are scalars: say how many variables there are with dim=.")
    size, *others = set(lengths.values())
    if others:
        listed = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        raise InputError(f"Lengths differ ({listed}): give each one entry for each variable.")
    return whole_number("dim (the length of the bounds)", size, 1, MAX_DIM)


def _refuse(faults: dict[str, Any], sides: Sides, title: str = "Variable {4}: ") -> None:
    """Raise the first message whose mask marks a variable, filled in with its sides and index."""
    for message, wrong in faults.items():
        for index in np.flatnonzero(wrong):
            raise InputError((title + message).format(*sides.reshape(4, -1)[:, index], index))
