"""`fit` itself."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jecga import _checks
from jecga._batch.devices import Request, devices_of, requested
from jecga._batch.progress import progress_bar
from jecga._checks import MAX_BUDGET, InputError, shown
from jecga._fit import rounds
from jecga._fit.compiled import scope
from jecga._fit.data import Data, as_predictors
from jecga._fit.driver import Driver, Found
from jecga._fit.model import Model, layout_of
from jecga._fit.parameters import checked_parameters
from jecga._fit.residuals import Plain, Traced
from jecga._fit.result import Fit
from jecga._forks import check_not_stranded, note_start_of_jax
from jecga._minimize.arguments import checked_seed

_USUAL_BUDGET = 2000  # for each free parameter
_PROBE_SHARE = 0.2  # of the budget, at most, to learn which parameters are linear
_FEWEST_ITERATIONS = 8
_WORTH_A_GPU = 100_000  # points in all data sets together


def fit(
    model: Callable[..., Any],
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
        model, x, sigma, absolute_sigma: as for SciPy's `curve_fit`.
        y: real or complex values. Those that are NaN or masked are left out. Leading axes beyond
            the shape that the model returns are separate fits, and may be a memory map.
        bounds: a (min, max) pair for each parameter, or a dict of `Real`, whose names the model
            is then called with. Equal bounds fix a parameter.
        p0: a guess, or one for each data set. It is needed only if a bound is infinite.
        budget: the most evaluations for a data set. The default is 2,000 for each free parameter.
            A fit stops sooner once it has settled, but a larger budget makes it more patient.
        seed: of the search. All data sets get the same.
        compile: trace the model with JAX, which is much faster for many data sets.
        device: for a compiled model, as for `run_batch`. By default large work goes to a GPU.
    """
    if not callable(model):
        raise InputError(f"model={shown(model)} is not callable: give model(x, *parameters).")
    absolute_sigma = _checks.flag("absolute_sigma", absolute_sigma)
    compile = _checks.flag("compile", compile)
    seed = checked_seed(0 if seed is None else seed)
    with scope():
        driver = prepared(
            model, x, y, bounds, sigma, absolute_sigma, p0, budget, seed, compile, device
        )
        residuals, data = driver.residuals, driver.residuals.data
        found = _gathered(driver)
        if driver.programs is not None and (fitted := ~np.isnan(found.chi_square)).any():
            driver.programs.check_at(found.points[fitted.argmax()])
    if not data.batch and found.status[0] == "no_finite_value":
        raise InputError(
            "The model gave NaN or infinity at every point that was tried: check it and its "
            "bounds, and give y as NaN wherever a predictor is missing."
        )
    if unsettled := np.sum(found.status == "budget"):
        which = f"{unsettled:,} of {data.count:,} fits were" if data.batch else "The fit was"
        warnings.warn(f"{which} still gaining when the budget ran out: raise it.", stacklevel=2)
    return Fit(residuals.model, data, residuals.layout, found, absolute_sigma)


def prepared(
    function: Callable[..., Any],
    x: Any,
    y: Any,
    bounds: Any,
    sigma: Any = None,
    absolute_sigma: bool = False,
    p0: Any = None,
    budget: Any = None,
    seed: int = 0,
    compile: bool = False,
    device: Any = None,
) -> Driver:
    """With all input checked. Call in `scope()`."""
    parameters = checked_parameters(function, bounds, p0)
    dim, model = int(parameters.free.sum()), Model(function, as_predictors(x), parameters)
    budget = _USUAL_BUDGET * dim if budget is None else budget
    budget = _checks.whole_number("budget", budget, 1, MAX_BUDGET)
    data = Data(model.x, y, sigma, model.example())
    points = data.size if data.batch else np.sum(data.block(0, 1)[0].weights[0, : data.size] > 0)
    if points * (1 + data.complex) < dim:
        raise InputError(
            f"There are {points} points with values, for {dim} free parameters: give more, or fix "
            "some parameters by equal bounds."
        )
    if parameters.p0 is not None and parameters.p0.shape[:-1] not in ((), data.batch):
        raise InputError(
            f"p0 has shape {parameters.p0.shape}: give one guess, or one for each data set, in "
            f"shape {(*data.batch, len(parameters.names))}."
        )
    layout = layout_of(model, data, int(_PROBE_SHARE * budget))
    residuals = (Traced if compile else Plain)(model, data, layout)
    if budget < (least := _FEWEST_ITERATIONS * rounds.costs(residuals)[1]):
        raise InputError(f"budget={budget} is too small for a few steps: give at least {least}.")
    return Driver(residuals, _placed(data, compile, device), budget, seed, absolute_sigma)


def _placed(data: Data, compile: bool, device: Any) -> Request:
    if not compile:
        if device not in (None, "cpu"):
            raise InputError(
                f"device={shown(device)} needs compile=True, and a model in jax.numpy."
            )
        return Request((None,), gpu_step=False)
    check_not_stranded()
    note_start_of_jax()
    request, cpu = requested(device), devices_of("cpu")
    small = data.count * data.size < _WORTH_A_GPU
    return Request(cpu, gpu_step=False) if small and cpu and not request.binding else request


def _gathered(driver: Driver) -> Found:
    count, first, whole = driver.residuals.data.count, 0, None
    with progress_bar(None, count, "fits") as bar:
        for block in driver.blocks():
            whole = whole or Found(*(np.empty((count, *f.shape[1:]), f.dtype) for f in block))
            for table, part in zip(whole, block, strict=True):
                table[first : first + len(part)] = part
            first += len(block.status)
            bar.update(len(block.status))
    assert whole is not None
    return whole
