"""A fit's parameters: their names and bounds, and how the model is given them."""

import dataclasses
import inspect
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jecga._checks import InputError, shown
from jecga._fit.labels import check_units, order_of, units_in
from jecga._user.bounds import Box, as_numbers, checked_box, unzipped
from jecga._user.labels import axes_of
from jecga._user.naming import Naming
from jecga._user.signatures import signature_of
from jecga._user.values import unmasked
from jecga._user.variables import Real

_MOST_PARAMETERS = 200  # each step solves for all at once
_AS_PAIRS = (
    "give a list with a (min, max) tuple for each parameter, such as list(zip(lower, upper)), or "
    "scipy.optimize.Bounds(lower, upper)"
)


class Parameters(NamedTuple):
    names: list[str]  # of each number
    box: Box
    logarithmic: Bool[np.ndarray, " P"]
    places: dict[str, tuple[slice, tuple[int, ...]]] | None  # and shapes, if they go by name
    p0: Float[np.ndarray, "... P"] | None

    @property
    def free(self) -> Bool[np.ndarray, " P"]:
        return self.box.lower < self.box.upper

    def call(self, model: Callable[..., Any], x: Any, values: Any) -> Any:
        """The values are an array, or a list of JAX's numbers."""
        if self.places is None:
            return model(x, *values)
        if not isinstance(values, list):
            return model(x, **self.by_name(values))
        places = self.places.items()
        return model(x, **{name: jnp.stack(values[at]).reshape(to) for name, (at, to) in places})

    def by_name(self, values: Any) -> Any:
        """A dict if the bounds were one. Leading axes are kept."""
        if self.places is None:
            return values
        return {
            name: values[..., place].reshape(values.shape[:-1] + shape)[()]
            for name, (place, shape) in self.places.items()
        }


def checked_parameters(model: Callable[..., Any], bounds: Any, p0: Any) -> Parameters:
    bounds = list(bounds) if isinstance(bounds, Iterator) else bounds
    check_units(units_in("bounds", bounds) | units_in("p0", p0), "a parameter", None)
    if isinstance(bounds, Mapping):
        names, (lower, upper, *given_range), logarithmic, places = _named(bounds)
    else:
        lower, upper = _paired(model, bounds)
        given_range = [np.zeros(len(lower))] * 2
        names, logarithmic, places = _names_in(model, len(lower)), np.zeros(len(lower), bool), None
    _check_signature(model, len(names), places)
    start = None if p0 is None else _checked_start(p0, places, lower, upper, names)
    given = given_range[0] < given_range[1]
    sides = np.where(given, given_range, [lower, upper])
    box = checked_box(lower, upper, None, _start_range(sides[0], sides[1], start, names), False)
    if not 0 < np.sum(lower < upper) <= _MOST_PARAMETERS:
        raise InputError(
            f"The bounds leave {np.sum(lower < upper)} parameters free: give from 1 to "
            f"{_MOST_PARAMETERS} a (min, max) pair with min < max. Equal ones fix a parameter."
        )
    return Parameters(names, box, logarithmic, places, start)


def _paired(model: Callable[..., Any], bounds: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the lower and upper bounds, unless they may have been written for `curve_fit`."""
    if axes := axes_of("bounds", bounds):
        names, rows = _names_in(model, len(bounds)), np.array(bounds, object).tolist()
        if set(axes[0].labels) & set(names):
            return _paired(model, [tuple(np.ravel(rows[at])) for at in order_of(names, axes[0])])
    if np.ma.is_masked(bounds):
        raise InputError("Some bounds are masked: give numbers, or None where there is no bound.")
    if not hasattr(bounds, "lb"):
        check_pairs(model, bounds)
    lower, upper = unzipped(bounds)
    sides = as_numbers("lower", lower, -np.inf), as_numbers("upper", upper, np.inf)
    return np.atleast_1d(sides[0]), np.atleast_1d(sides[1])


def check_pairs(model: Callable[..., Any], bounds: Any, at_a_bound: bool = False) -> None:
    """Refuse bounds that `curve_fit` would read otherwise, if the answer may depend on that."""
    table, listed = np.array(bounds, object), f"bounds={shown(bounds)}"
    if table.shape == (2,) and not any(map(np.ndim, table)) and len(_arguments_of(model)) == 1:
        return  # the range of the only parameter
    if table.ndim == 1 or (table.ndim == 2 and len(table) == 2 != table.shape[1]):
        raise InputError(
            f"{listed} is no list of pairs, but may have the form that curve_fit takes for its "
            f"bounds or its p0: {_AS_PAIRS}. A guess goes in p0=."
        )
    if table.shape != (2, 2):
        return
    try:
        first, second = table.astype(float)  # with NaN for None, which curve_fit does not take
    except (TypeError, ValueError, OverflowError):
        return
    tuples = isinstance(bounds, list | tuple) and all(isinstance(row, tuple) for row in bounds)
    # curve_fit refuses equal bounds, but in its own containers they may be meant to fix one.
    theirs = isinstance(bounds, tuple) and not tuples
    as_sides = np.all(first <= second if theirs else first < second)
    as_pairs = first[0] <= first[1] and second[0] <= second[1] and second[0] < np.inf
    # A list of tuples is our own form, but (0, 0) is more often lower bounds than a fixed value.
    ours = tuples and isinstance(bounds, list) and first.any()
    symmetric = first[1] == second[0]
    # Where the pairs allow less than the other reading, an answer within them suits both.
    narrower = first[1] < second[0]
    if as_sides and not (as_pairs and (ours or symmetric) and not (at_a_bound and narrower)):
        raise InputError(
            f"{listed} may be curve_fit's (lower, upper), and fit takes (min, max) pairs: give a "
            "dict of pairs by name, or scipy.optimize.Bounds(lower, upper), which leave no doubt."
        )


def _named(bounds: Mapping[str, Any]) -> tuple[Any, ...]:
    variables = {}
    for name, given in bounds.items():
        pair = isinstance(given, tuple | list) and len(given) == 2
        variables[name] = Real(*given) if pair else given
        if isinstance(given, Real):
            ends = given.lower, given.upper, given.start
            check_units(units_in(f"bounds[{name!r}]", ends), "a parameter", None)
        if not isinstance(name, str) or not isinstance(variables[name], Real):
            raise InputError(
                f"bounds[{name!r}] is {shown(given)}: give each parameter's name a jecga.Real, or "
                "a (min, max) pair. For integers and choices, use jecga.minimize."
            )
    naming = Naming({name: _with_a_start(real) for name, real in variables.items()})
    kinds: list[Any] = [leaf.kind for leaf in naming.leaves]
    sides = np.hstack([np.reshape([k.lower, k.upper, *k.start], (4, -1)) for k in kinds])
    places = {name: (place, kind.shape) for name, kind, place in naming.leaves}
    return naming.names, sides, np.array(naming.logarithmic), places


def _with_a_start(real: Real) -> Real:
    """If a bound is missing, one of no width, which is left to `p0`."""
    ends = [end for end in (real.lower, real.upper) if end is not None and not np.isinf(end).any()]
    if len(ends) == 2 or real.start is not None:
        return real
    return dataclasses.replace(real, start=(ends[0], ends[0]) if ends else (0, 0))


def _arguments_of(model: Callable[..., Any]) -> list[str]:
    signature = signature_of(model)
    listed = [] if signature is None else list(signature.parameters.values())[1:]
    return [each.name for each in listed if each.kind < inspect.Parameter.VAR_POSITIONAL]


def _names_in(model: Callable[..., Any], count: int) -> list[str]:
    names = _arguments_of(model)
    return names[:count] + [f"p{number}" for number in range(len(names), count)]


def _check_signature(model: Callable[..., Any], count: int, places: Any) -> None:
    if (signature := signature_of(model, wrapped=False)) is None:
        return
    try:
        signature.bind(*range(1 + count)) if places is None else signature.bind(0, **places)
    except TypeError as error:
        given = f"{count} parameters" if places is None else f"the parameters {', '.join(places)}"
        raise InputError(
            f"The bounds give {given}, which model{signature} does not take ({error}): give a "
            "range for each of its arguments after the first."
        ) from None


def _checked_start(
    p0: Any, places: Any, lower: np.ndarray, upper: np.ndarray, names: list[str]
) -> Float[np.ndarray, "... P"]:
    try:
        if isinstance(p0, Mapping) and p0.keys() == set(places or names):
            start = np.hstack([unmasked(p0[name]).ravel() for name in places or names]).astype(
                float
            )
        else:
            start = np.atleast_1d(unmasked(p0).astype(float))
    except (TypeError, ValueError):
        start = np.empty(0)
    if start.shape[-1] != len(names) or not np.isfinite(start).all():
        raise InputError(f"p0={shown(p0)}: give a finite number for each of {', '.join(names)}.")
    if axes := axes_of("p0", p0):
        start = start[..., order_of(names, axes[-1])]
    if (outside := (lower < upper) & ((start < lower) | (start > upper))).any():
        place = np.nonzero(outside)[-1][0]
        raise InputError(
            f"p0 puts {names[place]} outside its bounds, {lower[place]} to {upper[place]}: "
            "move it inside, or widen them. They are (min, max) pairs, unlike curve_fit's."
        )
    return start


def _start_range(lower: np.ndarray, upper: np.ndarray, p0: Any, names: list[str]) -> Any:
    """Around `p0`, where a bound is missing."""
    if not (open_ended := np.isinf(lower) | np.isinf(upper)).any():
        return lower, upper
    if p0 is None:
        raise InputError(
            f"{names[open_ended.argmax()]} lacks a bound, so there is no range to search: give it "
            "both, which may be wide, or give p0= to search around."
        )
    centre = np.median(p0.reshape(-1, len(names)), axis=0)
    reach = 10 * np.where(centre == 0, 1, abs(centre))
    low, high = centre - reach, centre + reach
    return np.where(np.isinf(lower), low, lower), np.where(np.isinf(upper), high, upper)
