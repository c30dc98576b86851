"""`fit` itself, which checks its input, runs the search and warns of what has not converged."""

import contextlib
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jecga._batch.cache.folder import private_jax_cache
from jecga._batch.devices import Request, devices_of, requested
from jecga._checks import MAX_BUDGET, InputError, flag, one_of, real_number, shown, whole_number
from jecga._fit import labels
from jecga._fit.answers import Found
from jecga._fit.arrays import Predictors, as_array, batched_predictors
from jecga._fit.compiled import check_traced, trust, trusted_trace
from jecga._fit.data import Data
from jecga._fit.driver import fit_all
from jecga._fit.keywords import with_keywords_checked
from jecga._fit.like_terms import LikeTerms
from jecga._fit.losses import LOSSES, ROBUST
from jecga._fit.model import Model
from jecga._fit.parameters import check_pairs, checked_parameters
from jecga._fit.probing import probed_layout
from jecga._fit.ranges import Ranges
from jecga._fit.result import Fit
from jecga._fit.search import Search
from jecga._fit.setup import Setup
from jecga._fit.shapes import Function
from jecga._host.calls.forks import check_not_stranded, note_start_of_jax
from jecga._minimize.arguments import checked_seed

_CEILINGS = {"global": 100_000, "local": 10_000}  # evaluations for each free parameter
_FEWEST_STEPS = {"global": 32, "local": 8}  # that a budget must allow
_PROBING = 0.15  # of the budget: the most that the ranges may cost, and the like terms
_MOST_TRIES, _BUDGET_FOR_A_TRY = 40, 20  # at finding points where the model has values
_WORTH_A_GPU = 100_000  # points in all data sets together
_WARNINGS = {
    "budget": "The search was still gaining when the budget ran out, in {} fits: raise it.",
    "poor_fit": "The known errors rule out the best fit, in {} fits: check them and the model.",
}


@with_keywords_checked
def fit(
    model: Function,
    x: Any,
    y: ArrayLike,
    bounds: Any = None,
    *,
    sigma: ArrayLike | None = None,
    absolute_sigma: bool = False,
    p0: Any = None,
    loss: str = "squares",
    f_scale: float = 1.0,
    shared: Iterable[str] | None = None,
    batched_x: bool = False,
    search: str = "global",
    budget: int | None = None,
    seed: Any = 0,
    compile: bool = False,
    device: Any = None,
) -> Fit:
    """Fit `model(x, *parameters)` to `y`, anywhere within the bounds.

    Args:
        model: a function that returns one value for each point, or NaN where it has none.
        x: the predictors, which the model gets whole: an array, a tuple, a dict or a table.
        y: real or complex values. Those that are NaN or masked are left out. Leading axes beyond
            the shape that the model returns are separate fits, and may be a memory map.
        bounds: a list with a (min, max) tuple for each parameter, or a dict of those or of `Real`,
            whose names the model is then called with. Equal bounds fix a parameter. A local
            search needs none.
        sigma: the standard deviation of all values or of each, or their covariance matrix.
        absolute_sigma: take `sigma` as it is, so that a fit which it rules out is no success.
            Otherwise the errors are scaled to the scatter of the residuals, as by `curve_fit`.
        p0: a guess, or one for each data set, or a dict for some of the parameters. Of solutions
            that fit equally well, the nearest to it is given. An infinite bound needs one.
        loss: "squares"; "poisson" for counts; or for data with outliers "soft_l1", "huber",
            "cauchy" or "arctan", as in SciPy's `least_squares`.
        f_scale: the residual, divided by `sigma`, from which those robust losses discount a point.
        shared: the names of parameters that have one value for all data sets.
        batched_x: each data set has its own `x`, whose arrays have the data sets' axes first.
            Those are all that they share with `y`, short of its last.
        search: "global", or "local" for one descent from `p0`, which takes few evaluations.
        budget: the most evaluations for a data set. A fit ends sooner if its residuals are noise.
            The default is 100,000 for each free parameter, or 10,000 in a local search.
        seed: of the search. All data sets get the same.
        compile: trace the model with JAX, which is much faster for many data sets.
        device: for a compiled model, as for `run_batch`. By default large work goes to a GPU.

    Returns:
        A `Fit`, with the parameters, their errors and covariance, and a status for each data set.

    Raises:
        InputError: if the input is wrong or has two readings, if the model is random or changes,
            or if it has no finite values for a lone data set.

    Example:
        >>> t = np.linspace(0, 10, 50)
        >>> found = jecga.fit(lambda t, a, w: a * np.sin(w * t), t, np.sin(3 * t), [(0, 5), (0, 9)])
        >>> found.parameters.round(6)
        array([1., 3.])
    """
    if not callable(model):
        raise InputError(f"model={shown(model)} is not callable: give model(x, *parameters).")
    absolute_sigma, compile = flag("absolute_sigma", absolute_sigma), flag("compile", compile)
    seed = checked_seed(0 if seed is None else seed)
    local = one_of("search", search, _CEILINGS) == "local"
    if p0 is None if local else bounds is None:
        raise InputError(
            "fit needs bounds=, a list with a (min, max) pair for each parameter. Or give "
            'search="local" with a guess as p0=, to go only downhill from there.'
        )
    parameters, measured = checked_parameters(model, bounds, p0), as_array("y", y)
    _check_loss(loss, f_scale, measured, sigma)
    guesses = np.where(parameters.free, parameters.p0, parameters.box.lower)
    if local and np.isnan(guesses).any():
        raise InputError('search="local" needs a guess for every free parameter: complete p0=.')
    common = parameters.named("shared", () if shared is None else shared) & parameters.free
    dim, request = parameters.free.sum(), _placed(measured, compile, device)
    limit = _CEILINGS[search] * dim if budget is None else budget
    limit = whole_number("budget", limit, 1, MAX_BUDGET)
    if limit < (least := _FEWEST_STEPS[search] * (dim + 2) * (4 if common.any() else 1)):
        raise InputError(f"budget={budget} is too small for a few steps: give {least} or more.")

    each = batched_predictors(x, measured) if flag("batched_x", batched_x) else None
    own = Model(model, x, parameters, request.devices[0], each and each.one)
    points = parameters.drawn(min(1 + limit // _BUDGET_FOR_A_TRY, _MOST_TRIES))
    guesses = guesses.reshape(-1, len(parameters.names))[: len(points)]
    if not np.isnan(guesses).any():  # the model may have values only near a guess
        points = guesses if local else np.r_[points, guesses[:1]]
    with private_jax_cache() if compile else contextlib.nullcontext(), own.scope():
        # Plain calls of a model in JAX may compile, so one that has passed their checks gets none.
        trusted = trusted_trace(own, bool(each)) if compile else None
        typed = None if each else x
        predicted = trusted.curves(points[:1])[0] if trusted else own.calibrate(typed, points)
        counts = loss == "poisson"
        data = Data(each or Predictors(own.x), measured, sigma, parameters.p0, predicted, counts)
        labels.check_input(data, x, y, sigma, p0, own.returned)
        common &= data.count > 1
        _check_enough_points(data, dim, common.sum())
        known = absolute_sigma or counts
        setup = Setup(own, data, loss, f_scale, known, common, limit, compile, request.gpu_step)
        evaluator = trusted or setup.evaluator()
        layout = probed_layout(setup, evaluator, points, local)
        residuals, calls = setup.residuals(evaluator, layout), int(_PROBING * limit)
        if compile and not trusted:
            check_traced(own, residuals, points[0])
        ranges = None if local else Ranges(residuals, parameters, data.usable, calls)
        terms = LikeTerms(residuals, ranges, data.usable, calls) if ranges else None
        evidence = budget is not None, known, known or sigma is not None
        method = Search(residuals, ranges, terms, limit, seed, *evidence)
        found = _fitted(setup, method, request, check=not trusted)
    if not data.batch and found.status == "no_finite_value":
        failure = f"raised {own.error!r}, or gave NaN," if own.error else "gave NaN or infinity"
        raise InputError(
            f"The model {failure} at every point that was tried: check it and its bounds, and "
            "give y as NaN wherever a predictor is missing."
        ) from own.error
    if isinstance(bounds, list):
        check_pairs(model, bounds, found.at_bound.any(axis=-1).all())
    for status, text in _WARNINGS.items():
        if count := np.sum(found.status == status):
            warnings.warn(text.format(f"{count:,} of {data.count:,}"), stacklevel=3)
    return Fit(setup._replace(model=own.with_predictors(own.given), gpu=False), layout, found)


def _fitted(setup: Setup, search: Search, request: Request, check: bool) -> Found:
    """Fit all data sets, and if wanted `check` the model again at an answer."""
    model, data = setup.model, setup.data
    model.charged, probes = 0, model.calls
    found = fit_all(setup, search, request.devices)
    for answer in found.parameters[found.chi_square < np.inf][: int(check)]:
        model.check_mode(answer)
        if setup.compile:
            check_traced(model, search.residuals, answer)
            trust(model, search.residuals.model)
    model.check_unchanged()
    # The calls that check the model are shared among the data sets.
    checks = -((probes + model.charged - model.calls) // data.count)
    found.evaluations[found.evaluations > 0] += probes + checks
    return Found(*(field.reshape(data.batch + field.shape[1:])[()] for field in found))


def _check_loss(loss: Any, f_scale: Any, y: np.ndarray, sigma: Any) -> None:
    """Refuse an unknown loss, and input that does not go with the one that was chosen."""
    real_number("f_scale", f_scale, 0, above=True)
    if one_of("loss", loss, LOSSES) not in ROBUST and f_scale != 1:
        raise InputError(f"f_scale= has no effect with loss={loss!r}: give one of {[*ROBUST]}.")
    if loss == "poisson" and sigma is not None:
        raise InputError('With loss="poisson" the errors follow from the model: leave out sigma=.')
    if loss == "poisson" and (np.iscomplexobj(y) or np.fmin.reduce(y, None, initial=0) < 0):
        raise InputError(
            'loss="poisson" is for counts, and y has negative or complex values: give the raw '
            "counts, with any background as a term of the model, and NaN for a bin to leave out."
        )


def _check_enough_points(data: Data, dim: int, shared: int) -> None:
    """Refuse too few points for `dim` free parameters, of which so many are `shared`."""
    used = data.usable.sum() if data.batch else data.example.used[0]
    used = used if data.x is None else data.form.size
    if used * data.count < (dim - shared) * data.count + shared:
        raise InputError(
            f"There are {used // data.parts} points with values, for {dim} free parameters: "
            "give more, or fix some parameters by equal bounds."
        )


def _placed(y: np.ndarray, compile: bool, device: Any) -> Request:
    """Return the devices for a fit. Unless the user has chosen, few points stay on the CPU."""
    if not compile:
        if device not in (None, "cpu"):
            raise InputError(f"device={shown(device)} needs compile=True, and a model in JAX.")
        return Request((device,), gpu_step=False)  # by its name, which does not start JAX
    check_not_stranded()
    note_start_of_jax()
    request, cpu = requested(device).for_precision("float64"), devices_of("cpu")
    small = y.size < _WORTH_A_GPU
    return Request(cpu, gpu_step=False) if small and cpu and not request.binding else request
