"""`fit` itself, which checks its input, runs the search and warns of what has not converged."""

import contextlib
import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jecga._batch.cache.folder import private_jax_cache
from jecga._batch.devices import Request, devices_of, requested
from jecga._checks import MAX_BUDGET, InputError, flag, shown, whole_number
from jecga._fit import labels
from jecga._fit.arrays import as_array
from jecga._fit.compiled import CompiledResiduals
from jecga._fit.data import Data
from jecga._fit.driver import fit_all
from jecga._fit.keywords import with_keywords_checked
from jecga._fit.model import Model
from jecga._fit.parameters import check_pairs, checked_parameters
from jecga._fit.probing import probed_layout
from jecga._fit.residuals import Residuals
from jecga._fit.result import Fit
from jecga._fit.search import Search
from jecga._fit.shapes import Function
from jecga._host.calls.forks import check_not_stranded, note_start_of_jax
from jecga._minimize.arguments import checked_seed

_USUAL_BUDGET = 2000  # for each free parameter
_MOST_TRIES, _BUDGET_FOR_A_TRY = 40, 20  # at finding points where the model has values
_WORTH_A_GPU = 100_000  # points in all data sets together


@with_keywords_checked
def fit(
    model: Function,
    x: Any,
    y: ArrayLike,
    bounds: Any,
    *,
    sigma: ArrayLike | None = None,
    absolute_sigma: bool = False,
    p0: Any = None,
    budget: int | None = None,
    seed: Any = 0,
    compile: bool = False,
    device: Any = None,
) -> Fit:
    """Fit `model(x, *parameters)` to `y` by least squares, anywhere within the bounds.

    Args:
        model: a function that returns one value for each point, or NaN where it has none.
        x: the predictors, which the model gets whole: an array, a tuple, a dict or a table.
        y: real or complex values. Those that are NaN or masked are left out. Leading axes beyond
            the shape that the model returns are separate fits, and may be a memory map.
        bounds: a list with a (min, max) tuple for each parameter, or a dict of those or of `Real`,
            whose names the model is then called with. Equal bounds fix a parameter.
        sigma: the standard deviation of all values or of each, or their covariance matrix.
        absolute_sigma: take `sigma` as it is. Otherwise the errors are scaled to the scatter of the
            residuals, as by SciPy's `curve_fit`.
        p0: a guess, or one for each data set. It is needed only if a bound is infinite.
        budget: the most evaluations for a data set. The default is 2,000 for each free parameter.
            A fit stops sooner once it has settled, but a larger budget makes it more patient.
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
    parameters, request = checked_parameters(model, bounds, p0), _placed(y, compile, device)
    dim, own = parameters.free.sum(), Model(model, x, parameters, request.devices[0])
    budget = whole_number(
        "budget", _USUAL_BUDGET * dim if budget is None else budget, 1, MAX_BUDGET
    )
    points = parameters.drawn(min(1 + budget // _BUDGET_FOR_A_TRY, _MOST_TRIES))
    with private_jax_cache() if compile else contextlib.nullcontext(), own.scope():
        data = Data(own.x, y, sigma, parameters.p0, own.calibrate(x, points))
        if (used := data.usable.sum() if data.batch else data.first.used[0]) < dim:
            raise InputError(
                f"There are {used // data.parts} points with values, for {dim} free parameters: "
                "give more, or fix some parameters by equal bounds."
            )
        labels.check_input(data, x, y, sigma, p0, own.returned)
        given = own, data, probed_layout(own, data, points, budget)
        residuals = CompiledResiduals(*given, request.gpu_step) if compile else Residuals(*given)
        found = fit_all(Search(residuals, budget, seed, request.gpu_step), request, absolute_sigma)
    if not data.batch and found.status == "no_finite_value":
        failure = f"raised {own.error!r}, or gave NaN," if own.error else "gave NaN or infinity"
        raise InputError(
            f"The model {failure} at every point that was tried: check it and its bounds, and "
            "give y as NaN wherever a predictor is missing."
        ) from own.error
    if isinstance(bounds, list):
        check_pairs(model, bounds, found.at_bound.any(axis=-1).all())
    if unsettled := np.sum(found.status == "budget"):
        warnings.warn(
            f"The search was still gaining when the budget ran out, in {unsettled:,} of "
            f"{data.count:,} fits: raise it.",
            stacklevel=3,
        )
    return Fit(own, data, found, absolute_sigma)


def _placed(y: Any, compile: bool, device: Any) -> Request:
    """Return the devices for a fit. Unless the user has chosen, few points stay on the CPU."""
    if not compile:
        if device not in (None, "cpu"):
            raise InputError(f"device={shown(device)} needs compile=True, and a model in JAX.")
        return Request((device,), gpu_step=False)  # by its name, which does not start JAX
    check_not_stranded()
    note_start_of_jax()
    request, cpu = requested(device).for_precision("float64"), devices_of("cpu")
    small = as_array("y", y).size < _WORTH_A_GPU
    return Request(cpu, gpu_step=False) if small and cpu and not request.binding else request
