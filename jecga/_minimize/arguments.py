"""The arguments of `differential_evolution`, in all the forms that it takes them."""

import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from jecga import _checks
from jecga._algorithms.numerics.sizes import default_population
from jecga._checks import MAX_BUDGET, InputError, shown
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


def by_name(
    function: Callable[..., Any],
    positional: tuple[Any, ...],
    keywords: dict[str, Any],
    named: dict[str, Any],
) -> dict[str, Any]:
    """SciPy's arguments, however they were given. Warns of those that mean nothing here.

    `named` has those that the `function` names itself, with None for any that was left out.
    """
    unknown = sorted(keywords.keys() - _INSTEAD.keys() - set(_UNDERSTOOD))
    refuse_unknown(function, unknown, _REFUSED, _UNDERSTOOD)
    if len(positional) > len(_AFTER_ARGS):
        raise InputError(
            "There are more arguments than SciPy takes by position: give them by name."
        )
    given = {name: value for name, value in (keywords | named).items() if value is not None}
    listed = dict(zip(_AFTER_ARGS, positional, strict=False))
    if "func" in given:
        listed["fun"] = given.pop("func")
    if "seed" in given and "rng" in given.keys() | listed.keys():
        raise InputError("The seed was given twice, as seed and as rng: keep one.")
    if twice := sorted(listed.keys() & given.keys()):
        raise InputError(f"{twice[0]} was given twice, by position or name: keep one.")
    given |= {name: value for name, value in listed.items() if value is not None}
    for name in sorted(given.keys() & _INSTEAD.keys()):
        if name != "init" or isinstance(given[name], str):
            message = f"{name}= has no meaning here, and is ignored: {_INSTEAD[name]}."
            warnings.warn(message, stacklevel=3)
    if not callable(given.get("fun")):
        raise InputError(f"fun={shown(given.get('fun'))} is not callable: give a function.")
    if not callable(given.get("callback", print)):
        raise InputError(f"callback={shown(given['callback'])} is not callable: give a function.")
    return given


def checked_args(fun: Callable[..., Any], args: Any) -> tuple[Any, ...]:
    """SciPy unpacks anything. A `fun` that can only take `args` as one argument gets it whole."""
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
    if unpacks and getattr(args, "ndim", None) != 0 and takes(len(args)):
        if not takes(1):
            return tuple(args)
        raise InputError(
            "args is not a tuple, and fun could take it whole or unpacked: write args=(data,) or "
            "args=tuple(data) to say which you mean."
        )
    return (args,)


def checked_seed(seed: Any) -> int:
    """From anything that `numpy.random.default_rng` takes."""
    if isinstance(seed, np.random.Generator | np.random.RandomState) or seed is np.random:
        return int(seed.random() * 2**53)
    if np.isscalar(seed) and not (isinstance(seed, int | np.integer) and seed > _LARGEST_SEED):
        return _checks.whole_number("seed", seed, 0, _LARGEST_SEED)
    try:
        return checked_seed(np.random.default_rng(seed))
    except (TypeError, ValueError):
        raise InputError(
            f"seed={shown(seed)} is not a seed: give a whole number, or anything else that "
            "numpy.random.default_rng takes."
        ) from None


class Search(NamedTuple):
    box: Box
    initial: np.ndarray | None
    moved: Any  # which of those points had to be moved into the bounds
    generation: int  # evaluations: the size of SciPy's population
    budget: Any


def checked_search(bounds: Any, integrality: Any, budget: Any, given: dict[str, Any]) -> Search:
    lower, upper = _sides(bounds)
    x0, init = (_points(name, given.get(name), len(lower)) for name in ("x0", "init"))
    known = [points for points in (x0, init) if points is not None]
    initial = given_points = np.vstack(known) if known else None
    if init is not None:
        initial = np.vstack([*known[:-1], init.clip(lower, upper)])
    box = checked_box(lower, upper, None, _start(lower, upper, initial), _integer_mask(integrality))
    if initial is not None:  # SciPy takes any number that rounds to an allowed integer
        initial = np.where(
            box.integer & (lower <= initial) & (initial <= upper),
            initial.clip(box.lower, box.upper),
            initial,
        )
    popsize = _checks.real_number("popsize", given.get("popsize", _SCIPY_POPSIZE), 0, above=True)
    members = popsize * np.sum(lower < upper) if init is None else len(init)
    generation = max(int(members), _FEWEST_MEMBERS)
    if "maxiter" in given:
        if budget is not None:
            raise InputError("maxiter and budget both limit the evaluations: keep budget.")
        generations = 1 + _checks.whole_number("maxiter", given["maxiter"], 0, 2**63)
        least = max(default_population(len(lower)), sum(map(len, known)))
        budget = min(max(generations * generation, least), MAX_BUDGET)
    moved = initial is not None and (initial != given_points).any(axis=1)
    return Search(box, initial, moved, generation, budget)


def _sides(bounds: Any) -> tuple[np.ndarray, np.ndarray]:
    lower, upper = unzipped(UNSET if bounds is None else bounds)
    if np.ndim(lower) == 0 and not hasattr(bounds, "lb"):
        raise InputError(
            f"bounds={shown(bounds)} looks like a point: give a list with a (min, max) pair for "
            f"each variable, such as [({lower}, {upper})], and any starting point as x0=."
        )
    sides = as_numbers("lower", lower, -np.inf), as_numbers("upper", upper, np.inf)
    return np.atleast_1d(sides[0]), np.atleast_1d(sides[1])


def _points(name: str, given: Any, dim: int) -> np.ndarray | None:
    if given is None or (name == "init" and isinstance(given, str)):
        return None
    try:
        points = np.atleast_2d(np.asarray(given, float))
    except (TypeError, ValueError):
        points = np.empty(0)
    if points.shape[1:] != (dim,) or not points.size:
        raise InputError(
            f"{name}={shown(given)} does not fit the bounds: give a point of {dim} numbers, "
            "or rows of them."
        )
    return points


def _start(lower: np.ndarray, upper: np.ndarray, initial: np.ndarray | None) -> Any:
    """Around the starting points, where a bound is missing."""
    if not (open_ended := np.isinf(lower) | np.isinf(upper)).any():
        return None
    if initial is None:
        raise InputError(
            f"Variable {open_ended.argmax()} lacks a bound: give it both, or give x0= with "
            f"{len(lower)} values to search around."
        )
    centre = initial.mean(axis=0).clip(lower, upper)
    reach = np.maximum(abs(centre), 1)
    low, high = centre - reach, centre + reach
    return np.where(np.isinf(lower), low, lower), np.where(np.isinf(upper), high, upper)


def _integer_mask(integrality: Any) -> Any:
    mask = np.asarray(False if integrality is None else integrality)
    if mask.dtype.kind not in "biuf":
        raise InputError(f"integrality={shown(integrality)}: give True or False for each variable.")
    return mask.astype(bool).reshape(() if mask.size == 1 else mask.shape)
