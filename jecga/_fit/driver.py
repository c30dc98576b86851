"""Fitting all data sets a block at a time, so that memory does not grow with their number."""

import itertools
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jecga._batch.devices import Request
from jecga._batch.progress import progress_bar
from jecga._fit.search import Search
from jecga._fit.shapes import Matrices, Values, diagonal_of, finite_or
from jecga._fit.uncertainty import AS_GOOD, repeats
from jecga._host.calls.cores import cores

_CALLS_IN_A_BLOCK = 32  # on a CPU, so that little of a round's last call is padding
_BOUNDLESS = 10  # times its range: such an error says only that the data do not see a parameter


class Found(NamedTuple):
    """The answers for some data sets, with all parameters in the model's order. See `Fit`.

    Each field has the axes of the data sets in front of those that it is annotated with.
    """

    number: Int[Any, ""]  # of the data set
    status: Shaped[Any, ""]
    parameters: Values
    covariance: Matrices
    chi_square: Float[Any, ""]
    used: Int[Any, ""]  # residuals
    evaluations: Int[Any, ""]
    at_bound: Bool[np.ndarray, " P"]
    undetermined: Bool[np.ndarray, " P"]
    alternatives: Values  # a few for each data set
    alternative_squares: Float[np.ndarray, " A"]  # NaN where there is none


def fit_all(search: Search, request: Request, absolute_sigma: bool) -> Found:
    """Fit all data sets, and check the model again. Compiled fits use all cores or devices."""
    residuals = search.residuals
    model, count = residuals.model, residuals.data.count
    threads, size = len(request.devices), search.width
    if residuals.xp is not np and not request.gpu_step:
        threads = cores()
        size *= min(_CALLS_IN_A_BLOCK, -(-count // (threads * size)))

    def fit_from(first: int, device: Any) -> Found:
        with model.scope(device):
            return _fit_block(search, first, min(first + size, count), absolute_sigma)

    blocks = []
    with ThreadPoolExecutor(threads, "jecga") as pool, progress_bar(None, count, "fits") as bar:
        mapped: Any = pool.map if threads > 1 and count > size else map
        for block in mapped(fit_from, range(0, count, size), itertools.cycle(request.devices)):
            blocks.append(block)
            bar.update(len(block.status))
    found = Found(*map(np.concatenate, zip(*blocks, strict=True)))
    for answer in found.parameters[found.chi_square < np.inf][:1]:
        model.check_mode(answer)
        residuals.check_traced(answer)
    model.check_unchanged()
    # The calls that probe and check the model are shared among the data sets.
    found.evaluations[found.evaluations > 0] += -((residuals.calls - model.calls) // count)
    return Found(*(field.reshape(residuals.data.batch + field.shape[1:])[()] for field in found))


def _fit_block(search: Search, first: int, stop: int, absolute_sigma: bool) -> Found:
    """Fit the data sets from number `first` up to `stop`, and work out their error bars."""
    residuals = search.residuals
    data = residuals.data.block(first, stop)
    freedom = data.used - residuals.dim
    optima, spent = search.optima(data, ~data.bad_sigma & (freedom >= 0))
    exact, errors = search.polished(optima, data, spent)
    found = exact.value[:, None] < np.inf
    residuals.check_indices(exact.point, found & (data.weights > 0))
    status = np.select(
        [data.bad_sigma, freedom < 0, ~found[:, 0], optima.converged[:, 0]],
        ["bad_sigma", "too_few_points", "no_finite_value", "converged"],
        "budget",
    )

    covariance, limit = errors.covariance, np.full(found.shape, AS_GOOD)
    if not absolute_sigma:
        covariance *= finite_or(exact.value / freedom, np.nan)[:, None, None]
        limit *= residuals.variance(exact.value, data)[:, None]
    boundless = diagonal_of(covariance) ** 0.5 > _BOUNDLESS * (residuals.upper - residuals.lower)
    undetermined = errors.unseen | boundless & ~errors.at_bound
    unknown = errors.at_bound | undetermined
    covariance[unknown] = covariance.mT[unknown] = np.nan

    # An alternative fits about as well, though the error bars would rule it out. Optima that differ
    # only in undetermined parameters are one solution.
    hessian = np.nan_to_num(exact.columns @ exact.columns.mT)
    distinct = ~repeats(optima.point * ~undetermined[:, None], hessian, limit)
    rivals = found & distinct & optima.converged & (optima.value <= exact.value[:, None] + limit)
    expanded = residuals.expanded
    return Found(
        np.arange(first, stop),
        status,
        expanded(exact.point),
        expanded(expanded(covariance, 0).mT, 0),
        exact.value,
        data.used,
        spent,
        expanded(errors.at_bound, False),
        expanded(undetermined & found, False),
        expanded(optima.point[:, 1:]),
        np.where(rivals, optima.value, np.nan)[:, 1:],
    )
