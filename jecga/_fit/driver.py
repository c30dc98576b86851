"""Fitting all data sets a block at a time, so that memory does not grow with their number."""

import itertools
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from jecga._batch.progress import progress_bar
from jecga._fit.answers import Found, answers, too_few
from jecga._fit.model import OUTAGE
from jecga._fit.search import Search
from jecga._fit.setup import Setup
from jecga._fit.shapes import Rows, taken
from jecga._fit.shared import joint_uncertainty, shared_optimum
from jecga._fit.uncertainty import cost_of_linearizing, polished, spread_over
from jecga._host.calls.cores import cores

Report = Callable[[float], None]  # is told the share of a block's work that is done

_NUMBERS = 1 << 22  # in the largest array of a block on a CPU. A GPU has 16 times as many.
_MOST_ROWS = 8  # calls' worth in a block, so that little of its last call is padding
_CHECKS = 4  # calls of the model that check an answer


def fit_all(setup: Setup, search: Search, devices: Any) -> Found:
    """Fit all data sets, with a progress bar. Compiled fits use all cores or devices."""
    model, count, residuals = setup.model, setup.data.count, search.residuals
    threads = cores() if setup.compile and not setup.gpu else len(devices)
    largest = max(residuals.form.size, int(search.candidates.largest) if search.ranges else 0)
    size = min(
        _NUMBERS * (16 if setup.gpu else 1) // (largest * residuals.dim),
        _MOST_ROWS * residuals.room[1],
    )
    size = count if setup.shared.any() else max(min(size, -(-count // threads)), 1)
    checks = _CHECKS + setup.budget // OUTAGE * (not setup.compile)
    allowance, stopped = setup.budget - model.calls - checks, threading.Event()

    def fit_from(first: int, device: Any) -> Found:
        numbers, shown = np.arange(first, min(first + size, count)), 0.0

        def report(share: float) -> None:
            nonlocal shown
            if stopped.is_set():  # by Ctrl-C, or by an error in another thread
                raise KeyboardInterrupt
            bar.update(more := max(share * len(numbers) - shown, 0))
            shown += more

        with model.scope(device):
            fit_block = _fit_together if setup.shared.any() else _fit_apart
            found = fit_block(setup, search, numbers, allowance, report)
        report(1)
        return found

    with ThreadPoolExecutor(threads, "jecga") as pool, progress_bar(None, count, "fits") as bar:
        mapped: Any = pool.map if threads > 1 and count > size else map
        try:
            blocks = list(mapped(fit_from, range(0, count, size), itertools.cycle(devices)))
        finally:
            stopped.set()
    return Found(*map(np.concatenate, zip(*blocks, strict=True)))


def _fit_apart(
    setup: Setup, search: Search, numbers: Rows, allowance: int, report: Report
) -> Found:
    """Fit each of the data sets with these numbers, within so many evaluations."""
    residuals, data = search.residuals, setup.data.block(numbers)
    reserve = cost_of_linearizing(residuals)
    given = (allowance - reserve) * ~(data.bad_sigma | too_few(setup, data))
    optima = search.optima(data, given.copy(), data.p0[:, residuals.order], report)
    search.relabel(optima)
    exact = polished(optima)
    return answers(
        setup, residuals, numbers, data, exact, optima.best.converged, given - optima.left, optima
    )


def _fit_together(
    setup: Setup, search: Search, numbers: Rows, allowance: int, report: Report
) -> Found:
    """Fit all data sets with the parameters that they share, each within so many evaluations."""
    residuals, data = search.residuals, setup.data.block(numbers)
    shared, spent = setup.shared[..., residuals.order], 0 * numbers
    # In this order, the first few are a fair sample.
    rows = np.random.default_rng(0).permutation(
        np.flatnonzero(~(data.bad_sigma | too_few(setup, data)))
    )
    left = np.full(len(rows), allowance)
    sound, joint = left < 0, None
    if rows.size:
        sound, joint = shared_optimum(search, taken(data, rows), left, shared, report)
    spent[rows] = allowance - left
    exact = joint and joint.exact._replace(
        says=joint_uncertainty(residuals.holding(shared), joint.exact)
    )
    exact = spread_over(residuals, exact, rows[sound], len(numbers))
    converged = np.full(len(numbers), bool(joint and joint.converged))
    return answers(setup, residuals, numbers, data, exact, converged, spent, None)
