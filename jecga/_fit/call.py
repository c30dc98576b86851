"""`fit` itself."""

import contextlib
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jecga import _checks
from jecga._batch.cache.folder import private_jax_cache
from jecga._batch.devices import Request, devices_of, requested
from jecga._batch.progress import progress_bar
from jecga._checks import MAX_BUDGET, InputError, shown
from jecga._fit import rounds
from jecga._fit.data import Data, as_array
from jecga._fit.driver import Driver, Found
from jecga._fit.keywords import with_keywords_checked
from jecga._fit.layout import layout_of
from jecga._fit.model import Model
from jecga._fit.parameters import check_pairs, checked_parameters
from jecga._fit.residuals import Automatic, Plain
from jecga._fit.result import Fit
from jecga._host.calls.forks import check_not_stranded, note_start_of_jax
from jecga._minimize.arguments import checked_seed

_USUAL_BUDGET = 2000  # for each free parameter
_PROBE_SHARE = 0.2  # of the budget, at most, to learn which parameters are linear
_BUDGET_FOR_A_TRY = 20  # at finding a first point where the model has values
_FEWEST_ITERATIONS = 8
_WORTH_A_GPU = 100_000  # points in all data sets together


@with_keywords_checked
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
        bounds: a list with a (min, max) tuple for each parameter, or a dict of those or of `Real`,
            whose names the model is then called with. Equal bounds fix a parameter.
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
    with private_jax_cache() if compile else contextlib.nullcontext():
        driver = prepared(
            model, x, y, bounds, sigma, absolute_sigma, p0, budget, seed, compile, device
        )
        residuals, data = driver.residuals, driver.residuals.data
        with residuals.model.scope():
            found = _gathered(driver)
    if not data.batch and found.status[0] == "no_finite_value":
        error = residuals.model.error
        failure = "gave NaN or infinity" if error is None else f"raised {error!r}, or gave NaN,"
        raise InputError(
            f"The model {failure} at every point that was tried: check it and its bounds, and "
            "give y as NaN wherever a predictor is missing."
        ) from error
    if isinstance(bounds, list) and len(bounds) == 2:
        check_pairs(model, bounds, bool(found.at_bound.any(axis=1).all()))
    if unsettled := np.sum(found.status == "budget"):
        which = f"{unsettled:,} of {data.count:,} fits were" if data.batch else "The fit was"
        warnings.warn(f"{which} still gaining when the budget ran out: raise it.", stacklevel=3)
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
    """Check all input, and return the driver. Use that in its model's `scope()`."""
    parameters = checked_parameters(function, bounds, p0)
    dim, request = int(parameters.free.sum()), _placed(as_array("y", y).size, compile, device)
    model = Model(function, x, parameters, request.devices[0])
    budget = _USUAL_BUDGET * dim if budget is None else budget
    budget = _checks.whole_number("budget", budget, 1, MAX_BUDGET)
    with model.scope():
        data = Data(model.x, y, sigma, model.example(x, max(budget // _BUDGET_FOR_A_TRY, 1)))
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
    data.check_labels_and_units(x, y, sigma, p0, model.returned)
    with model.scope():
        layout = layout_of(model, data, int(_PROBE_SHARE * budget))
        residuals = (Automatic if compile else Plain)(model, data, layout)
        if budget < (least := _FEWEST_ITERATIONS * rounds.costs(residuals)[1]):
            raise InputError(
                f"budget={budget} is too small for a few steps: give at least {least}."
            )
        return Driver(residuals, request, budget, seed, absolute_sigma)


def _placed(points: int, compile: bool, device: Any) -> Request:
    if not compile:
        if device not in (None, "cpu"):
            raise InputError(
                f"device={shown(device)} needs compile=True, and a model in jax.numpy."
            )
        return Request((device,), gpu_step=False)  # by its name, which does not start JAX
    check_not_stranded()
    note_start_of_jax()
    request, cpu = requested(device).for_precision("float64"), devices_of("cpu")
    small = points < _WORTH_A_GPU
    return Request(cpu, gpu_step=False) if small and cpu and not request.binding else request


def _gathered(driver: Driver) -> Found:
    """Fit all data sets. The first answer is checked at once, and the model again at the end."""
    model, count = driver.residuals.model, driver.residuals.data.count
    first, whole, checked = 0, None, False
    with progress_bar(None, count, "fits") as bar:
        for block in driver.blocks():
            whole = whole or Found(*(np.empty((count, *f.shape[1:]), f.dtype) for f in block))
            for table, part in zip(whole, block, strict=True):
                table[first : first + len(part)] = part
            if not checked and (fitted := ~np.isnan(block.chi_square)).any():
                driver.check_at(block.points[fitted.argmax()])
                checked = True
            first += len(block.status)
            bar.update(len(block.status))
    assert whole is not None
    model.check_unchanged()
    whole.evaluations[whole.evaluations > 0] += -(-model.checks // count)
    if driver.programs is None:  # a column is not computed where the model has no values
        np.minimum(whole.evaluations, model.calls, out=whole.evaluations)
    return whole
