"""The arguments of `differential_evolution`, in all the forms that it takes them."""

import warnings
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from numbers import Integral
from typing import Any

import numpy as np
from numpy.random import RandomState, default_rng

from jecga._algorithms.numerics.sizes import default_population
from jecga._checks import MAX_BUDGET, InputError, real_number, shown, whole_number
from jecga._host.arrays import Point, Points
from jecga._host.calls.attempts import Args, Function
from jecga._user.bounds import UNSET, Box, as_numbers, checked_box, unzipped
from jecga._user.signatures import refuse_unknown, signature_of

_ADAPTS = "`auto` adapts its own steps. For another method, give algorithm="
_STOPS = "it stops when more search is unlikely to pay. Give budget= to allow more, or less"
_INSTEAD = {
    "strategy": _ADAPTS,
    "mutation": _ADAPTS,
    "recombination": _ADAPTS,
    "tol": _STOPS,
    "atol": _STOPS,
    "polish": "the best point is always refined, within budget=",
    "init": "to start from known points, give them as x0=",
    "updating": "no result depends on the order in which calls end",
    "method": "to choose a method, give algorithm=",
    "options": "give budget= for the most evaluations",
    "jac": "no derivatives are used",
}
_REFUSED = {
    "maxfev maxfun max_nfev niter iters nfev max_iter": "give budget= for the most evaluations",
    "random_state": "give seed=",
    "n_jobs": "give workers=",
    "nan_policy": "a point that gives NaN ranks last, and on_error='skip' does that for an error",
    "params ranges": "give bounds=, and any starting point as x0=",
    "fcn": "give the function as fun=. To fit a model to data, use jecga.fit",
    "kws kwargs": "bind them with functools.partial, or give args=",
    "iter_cb": "give callback=",
    "hess hessp": _INSTEAD["jac"],
    "ftol xtol gtol f_min f_min_rtol niter_success": _STOPS,
    "minimizer_kwargs no_local_search finish": _INSTEAD["polish"],
    "T stepsize take_step initial_temp visit accept sampling_method": _ADAPTS,
}
_UNDERSTOOD = "func", "maxiter", "popsize", "rng", "disp", "workers", "vectorized"
_AFTER_ARGS = """strategy maxiter popsize tol mutation recombination rng callback disp polish init
    atol updating workers constraints x0""".split()  # noqa: SIM905
_SCIPY_POPSIZE, _FEWEST_MEMBERS = 15, 5
_LARGEST_SEED = 2**62
_SYNONYMS = {"func": "fun", "rng": "seed"}

Given = dict[str, Any]  # arguments by their names


def by_name(function: Function, positional: Args, keywords: Given, named: Given) -> Given:
    """Return SciPy's arguments by name, however they were given. Warn of those that mean nothing.

    `named` has those that the `function` names itself, with None for any that was left out.
    """
    refuse_unknown(
        function, sorted(keywords.keys() - {*_INSTEAD, *_UNDERSTOOD}), _REFUSED, _UNDERSTOOD
    )
    if len(positional) > len(_AFTER_ARGS):
        raise InputError(
            "There are more arguments than SciPy takes by position: give them by name."
        )
    given: Given = {}
    for name, value in *zip(_AFTER_ARGS, positional, strict=False), *(keywords | named).items():
        if value is not None:
            if (name := _SYNONYMS.get(name, name)) in given:
                raise InputError(f"{name} was given twice, by position or by a name: keep one.")
            given[name] = value
    for name in sorted(given.keys() & _INSTEAD):
        if name != "init" or isinstance(given[name], str):
            warnings.warn(
                f"{name}= has no meaning here, and is ignored: {_INSTEAD[name]}.", stacklevel=3
            )
            del given[name]
    for name, value in ("fun", given.get("fun")), ("callback", given.get("callback", print)):
        if not callable(value):
            raise InputError(f"{name}={shown(value)} is not callable: give a function.")
    return given


def checked_args(fun: Function, args: Any) -> Args:
    """Return `args` as a tuple. It is unpacked as by SciPy, unless `fun` needs it whole."""
    if isinstance(args, tuple | list | Iterator):
        return tuple(args)
    signature = signature_of(fun, wrapped=False)

    def takes(count: int) -> bool:
        try:
            return signature is None or bool(signature.bind(*range(1 + count)))
        except TypeError:
            return False

    if args is None:
        return () if takes(0) else (None,)
    unpacks = isinstance(args, Collection) and not isinstance(args, str | Mapping)
    if not (unpacks and getattr(args, "ndim", True) and takes(len(args))):
        return (args,)
    if takes(1):
        raise InputError(
            "args is not a tuple, and fun could take it whole or unpacked: write args=(data,) or "
            "args=tuple(data) to say which you mean."
        )
    return tuple(args)


def checked_seed(seed: Any) -> int:
    """Return a whole number as the seed for anything that `numpy.random.default_rng` takes."""
    if np.isscalar(seed) and not (isinstance(seed, Integral) and seed > _LARGEST_SEED):
        return whole_number("seed", seed, 0, _LARGEST_SEED)
    try:
        draws = isinstance(seed, RandomState) or seed is np.random
        return int((seed if draws else default_rng(seed)).random() * 2**53)
    except (TypeError, ValueError):
        raise InputError(
            f"seed={shown(seed)} is not a seed: give a whole number, or anything else that "
            "numpy.random.default_rng takes."
        ) from None


def checked_search(
    bounds: Any, integrality: Any, budget: Any, given: Given
) -> tuple[Box, Points | None, Any, int, Any]:
    """Return where and how long to search, from SciPy's arguments.

    Those are the box; any starting points, and which of them had to be moved into it; the size of
    SciPy's population, which is a generation's worth of evaluations; and the budget.
    """
    lower, upper = unzipped(UNSET if bounds is None else bounds)
    if np.ndim(lower) == 0 and not hasattr(bounds, "lb"):
        raise InputError(
            f"bounds={shown(bounds)} looks like a point: give a list with a (min, max) pair for "
            f"each variable, such as [({lower}, {upper})], and any starting point as x0=."
        )
    lower, upper = np.atleast_1d(
        as_numbers("lower", lower, -np.inf), as_numbers("upper", upper, np.inf)
    )
    x0, init = (_points(name, given.get(name), len(lower)) for name in ("x0", "init"))
    points = np.vstack([x0, init.clip(lower, upper)])
    integer = np.squeeze(False if integrality is None else integrality)
    if integer.dtype.kind not in "biuf":
        raise InputError(f"integrality={shown(integrality)}: give True or False for each variable.")
    box = checked_box(lower, upper, None, _start(lower, upper, points), integer != 0)
    # SciPy takes any number that rounds to an allowed integer.
    roundable = box.integer & (lower <= points) & (points <= upper)
    points = np.where(roundable, points.clip(box.lower, box.upper), points)
    popsize = real_number("popsize", given.get("popsize", _SCIPY_POPSIZE), 0, above=True)
    generation = max(len(init) or int(popsize * np.sum(lower < upper)), _FEWEST_MEMBERS)
    if "maxiter" in given:
        if budget is not None:
            raise InputError("maxiter and budget both limit the evaluations: keep budget.")
        most = generation * (1 + whole_number("maxiter", given["maxiter"], 0, 2**63))
        budget = min(max(most, default_population(len(lower)), len(points)), MAX_BUDGET)
    moved = (points != np.vstack([x0, init])).any(axis=1)
    return box, points if len(points) else None, moved, generation, budget


def _points(name: str, given: Any, dim: int) -> Points:
    """Return the rows of points that were given as the argument `name`: none for None."""
    if given is None:
        return np.empty((0, dim))
    with suppress(TypeError, ValueError):
        points = np.array(given, float, ndmin=2)
        if points.shape[1:] == (dim,) and points.size:
            return points
    raise InputError(
        f"{name}={shown(given)} does not fit the bounds: give a point of {dim} numbers, or rows of "
        "them."
    )


def _start(lower: Point, upper: Point, points: Points) -> Any:
    """Return a range around the starting points where a bound is missing, or None if none is."""
    if not (missing := np.isinf([lower, upper])).any():
        return None
    if not len(points):
        raise InputError(
            f"Variable {missing.any(axis=0).argmax()} lacks a bound: give it both, or give x0= "
            f"with {len(lower)} values to search around."
        )
    centre = points.mean(axis=0).clip(lower, upper)
    reach = np.maximum(abs(centre), 1)
    return tuple(np.where(missing, [centre - reach, centre + reach], [lower, upper]))
