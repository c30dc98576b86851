"""A fit's parameters: their names and bounds, and how the model is given them."""

import contextlib
import dataclasses
import inspect
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Shaped

from jecga._checks import InputError, shown, unknown
from jecga._fit.arrays import as_floats
from jecga._fit.labels import check_units, order_of, units_in
from jecga._fit.shapes import Function, Values
from jecga._user.bounds import Box, checked_box, given_sides, unzipped
from jecga._user.labels import axes_of
from jecga._user.naming import Naming
from jecga._user.signatures import signature_of
from jecga._user.variables import Real

_MOST_PARAMETERS = 200  # each step solves for all at once
_REACH = 10  # times a guess: the start range on a side that has no bound


class Parameters(NamedTuple):
    """The checked bounds and guesses, with an entry for each number that the model takes."""

    names: list[str]
    box: Box
    free: Bool[np.ndarray, " P"]
    logarithmic: Bool[np.ndarray, " P"]
    places: dict[str, tuple[slice, tuple[int, ...]]]  # and shapes, of any that go by name
    p0: Values  # NaN where there is no guess

    def call(self, model: Function, x: Any, values: Any, xp: Any) -> Any:
        """Call the model on a sequence of numbers. Named ones become arrays of the module `xp`."""
        if not self.places:
            return model(x, *values)
        return model(x, **self.keywords(self.places, values, xp))

    def keywords(self, places: Mapping[str, Any], values: Any, xp: Any = np) -> dict[str, Any]:
        """Return the values at some `places` by their names, as arrays of the module `xp`."""
        return {name: xp.array(values[at]).reshape(to)[()] for name, (at, to) in places.items()}

    def places_for(self, function: Function) -> dict[str, Any]:
        """Return the places of the parameters that a function takes by name, or refuse it."""
        places = self.places or _places_of(self.names, {})
        signature = signature_of(function) if callable(function) else None
        listed = signature.parameters.values() if signature else ()
        if not any(each.kind == each.VAR_KEYWORD for each in listed):
            places = {each.name: places[each.name] for each in listed if each.name in places}
        with contextlib.suppress(TypeError):
            if places and signature and signature.bind(**places):
                return places
        raise InputError(
            f"{shown(function)} is not a function of parameters by their names: give one whose "
            f"arguments are among {', '.join(self.places or self.names)}."
        )

    def by_name(self, values: Shaped[np.ndarray, "... P"]) -> Any:
        """Return the values as a dict if the bounds were one. Leading axes are kept."""
        return {
            name: values[..., place].reshape(values.shape[:-1] + shape)[()]
            for name, (place, shape) in self.places.items()
        } or values

    def named(self, role: str, names: Any) -> Bool[np.ndarray, " P"]:
        """Mark the parameters that an argument, the `role`, lists by their names."""
        marked, places = np.zeros(len(self.names), bool), _places_of(self.names, self.places)
        if not isinstance(names, Iterable):
            raise InputError(f"{role}={shown(names)}: give a list of the names of parameters.")
        for name in [names] if isinstance(names, str) else names:
            if name not in list(places):
                raise unknown(f"parameter in {role}=", name, places)
            marked[places[name][0]] = True
        return marked

    def drawn(self, count: int, seed: int = 0) -> Values:
        """Return so many random points of the start range."""
        return np.random.default_rng(seed).uniform(*self.box[2:4], (count, len(self.names)))


def checked_parameters(model: Function, bounds: Any, p0: Any) -> Parameters:
    """Read `fit`'s bounds and guesses, and check that the model takes such parameters."""
    bounds = list(bounds) if isinstance(bounds, Iterator) else bounds
    if bounds is None and isinstance(p0, Mapping):
        bounds = {name: Real(None, None, shape=np.shape(guess)) for name, guess in p0.items()}
    elif bounds is None:
        bounds = [(None, None)] * np.atleast_1d(as_floats("p0", p0)).shape[-1]
    check_units(units_in(bounds=bounds, p0=p0), None, "a parameter")
    if isinstance(bounds, Mapping):
        naming = Naming({name: _as_real(name, given) for name, given in bounds.items()})
        sides = [np.reshape([k.lower, k.upper, *k.start], (4, -1)) for _, k, _ in naming.leaves]
        lower, upper, least, most = np.hstack(sides)
        start = np.where(least < most, [least, most], [lower, upper])
        places = {name: (place, kind.shape) for name, kind, place in naming.leaves}
        names, logarithmic = naming.names, naming.logarithmic
    else:
        lower, upper = start = _paired(model, bounds)
        names, logarithmic, places = _names_in(model, len(lower)), np.zeros_like(lower, bool), {}
    _check_signature(model, names, places)
    p0 = _checked_guesses({} if p0 is None else p0, _places_of(names, places), names, lower, upper)
    centre = np.median(p0.reshape(-1, len(names)), axis=0)
    reach = _REACH * np.where(centre, abs(centre), 1)
    start = np.where(np.isinf(start), [centre - reach, centre + reach], start)
    for place in np.flatnonzero(np.isnan(start).any(axis=0)):
        raise InputError(
            f"{names[place]} lacks a bound, so there is no range to search: give it both, which "
            "may be wide, or give p0= to search around."
        )
    box, free = checked_box(lower, upper, None, start, False), lower < upper
    if not 0 < free.sum() <= _MOST_PARAMETERS:
        raise InputError(
            f"The bounds leave {free.sum()} parameters free: give from 1 to {_MOST_PARAMETERS} a "
            "(min, max) pair with min < max. Equal ones fix a parameter."
        )
    return Parameters(names, box, free, logarithmic, places, p0)


def check_pairs(model: Function, bounds: Any, at_a_bound: Any = False) -> None:
    """Refuse bounds that `curve_fit` would read otherwise, if the answer may depend on that.

    Args:
        at_a_bound: the fit has been made, and has ended at one of the bounds.
    """
    table = np.array(bounds, object)
    if table.shape == (2,) and not any(map(np.ndim, table)) and len(_arguments_of(model)) == 1:
        return  # the range of the only parameter
    doubtful = table.ndim == 1 or (table.ndim == 2 and len(table) == 2 != table.shape[1])
    if table.shape == (2, 2):
        # A None, which curve_fit does not take, becomes NaN and fails all comparisons.
        (a, b), (c, d) = as_floats("bounds", bounds).real
        tuples = isinstance(bounds, list | tuple) and all(isinstance(row, tuple) for row in bounds)
        # curve_fit refuses equal bounds, but in its own containers they may be meant to fix one.
        theirs = isinstance(bounds, tuple) and not tuples
        as_sides = (a <= c and b <= d) if theirs else (a < c and b < d)
        # A list of tuples is our own form, but (0, 0) more often means two lower bounds.
        ours = tuples and isinstance(bounds, list) and (a or b)
        # Where the pairs allow less than the other reading, an answer within them suits both.
        as_pairs = a <= b and c <= d and c < np.inf and not (at_a_bound and b < c)
        doubtful = as_sides and not (as_pairs and (ours or b == c))
    if doubtful:
        raise InputError(
            f"bounds={shown(bounds)} may have the form that curve_fit takes for its p0, or "
            "curve_fit's (lower, upper), and fit takes (min, max) pairs: give a list of tuples, "
            "such as list(zip(lower, upper)). A dict of pairs by name, or "
            "scipy.optimize.Bounds(lower, upper), leaves no doubt. A guess goes in p0=."
        )


def _paired(model: Function, bounds: Any) -> Values:
    """Return the lower and the upper bounds, unless they may have been written for `curve_fit`."""
    for axis in axes_of("bounds", bounds)[:1]:
        order = order_of(_names_in(model, len(bounds)), axis)
        if isinstance(order, list):  # named rows are pairs
            bounds = list(map(tuple, np.array(bounds, object)[order]))
    if np.ma.is_masked(bounds):
        raise InputError("Some bounds are masked: give numbers, or None where there is no bound.")
    if not hasattr(bounds, "lb"):
        check_pairs(model, bounds)
    return np.vstack([*given_sides(*unzipped(bounds), None).values()])


def _as_real(name: Any, given: Any) -> Real:
    """Return an entry of a dict of bounds as a `Real`.

    If it lacks a bound and a start range, it gets a range of no width, which is left to `p0`.
    """
    real = Real(*given) if isinstance(given, tuple | list) and len(given) == 2 else given
    if not isinstance(name, str) or not isinstance(real, Real):
        raise InputError(
            f"bounds[{name!r}] is {shown(given)}: give each parameter's name a jecga.Real, or a "
            "(min, max) pair. For integers and choices, use jecga.minimize."
        )
    check_units(units_in(bounds={name: vars(real)}), None, "a parameter")
    ends = [end for end in (real.lower, real.upper) if np.isfinite(as_floats(name, end)).all()]
    end: Any = ends[0] if ends else 0
    return dataclasses.replace(real, start=(end, end)) if real.start is None else real


def _arguments_of(model: Function) -> list[str]:
    """Return the names of the model's positional arguments after the first."""
    listed = (signature_of(model) or inspect.Signature()).parameters.values()
    return [each.name for each in listed if each.kind < each.VAR_POSITIONAL][1:]


def _names_in(model: Function, count: int) -> list[str]:
    """Return names for so many parameters: those of the model's arguments, and then "p3" or so."""
    names = _arguments_of(model)
    return names[:count] + [f"p{number}" for number in range(len(names), count)]


def _check_signature(model: Function, names: list[str], places: Mapping[str, Any]) -> None:
    """Refuse a model that cannot take the parameters: in order, or by their names in `places`."""
    try:
        if signature := signature_of(model, wrapped=False):
            signature.bind("x", *[] if places else names, **places)
    except TypeError as error:
        raise InputError(
            f"The bounds give {len(names)} parameters ({', '.join(places or names)}), which "
            f"model{signature} does not take ({error}): give a range for each of its arguments "
            "after the first."
        ) from None


def _places_of(names: list[str], places: Mapping[str, Any]) -> dict[str, Any]:
    """Return the place and the shape for each name of a parameter, or of an array of them."""
    return {name: (slice(place, place + 1), ()) for place, name in enumerate(names)} | dict(places)


def _checked_guesses(
    p0: Any, places: Mapping[str, Any], names: list[str], lower: Values, upper: Values
) -> Values:
    """Return `p0` as an array in the order of the `names`, with NaN for any that it leaves out."""
    wrong = InputError(
        f"p0={shown(p0)}: give a finite number for each of {', '.join(names)}, or a dict with "
        "some of those. A guess for each data set is an array with the parameters last."
    )
    if isinstance(p0, Mapping):
        columns, parts = [], [np.zeros(0)]
        for name, guess in p0.items():
            if name not in places:
                raise unknown("parameter in p0=", name, places)
            columns += range(len(names))[places[name][0]]
            parts.append(as_floats("p0", guess).ravel())
            if sum(map(len, parts)) != len(columns):
                raise wrong
        given = np.hstack(parts)
    else:
        given, columns = np.atleast_1d(as_floats("p0", p0)), list(range(len(names)))
        for axis in axes_of("p0", p0)[-1:]:
            if set(axis.labels) <= set(names) and axis.labels:
                columns = list(map(names.index, axis.labels))
            else:
                order_of(names, axis)
    if given.shape[-1] != len(set(columns)) or given.dtype != float or not np.isfinite(given).all():
        raise wrong
    guesses = np.full((*given.shape[:-1], len(names)), np.nan)
    guesses[..., columns] = given
    for place in np.nonzero((lower < upper) & ((guesses < lower) | (guesses > upper)))[-1]:
        raise InputError(
            f"p0 puts {names[place]} outside its bounds, {lower[place]} to {upper[place]}: "
            "move it inside, or widen them. They are (min, max) pairs, unlike curve_fit's."
        )
    return guesses
