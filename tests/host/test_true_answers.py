"""Whatever the options, a success has the function's value, and all counts of the calls agree."""

import csv
import os
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import small

import jecga

ALGORITHMS = {"auto": "auto", "parallel": jecga.preset("auto", parallel=4), "sod": small("sod")}
SUCCESSES = {"budget", "converged", "target"}
SCATTER = 0.1
RECOGNIZING = 4  # uncounted calls of a resume, and up to three times as many more under noise


def mean_value(x):
    return 3 + np.sum((x - 0.3) ** 2)


def simulator(folder, noise, fails):
    """It counts its calls in a file, since workers make them too."""

    def simulate(x):
        with open(folder / "calls", "a") as file:
            file.write(".")
        if fails and x[0] < -0.7:
            raise ValueError("no mesh")
        return 3 + np.sum((x - 0.3) ** 2) + noise * np.random.default_rng().normal(0, SCATTER)

    return simulate


@pytest.mark.usefixtures("quick_compile")
@settings(max_examples=60)
@given(
    entry=st.sampled_from(["run_batch", "minimize"]),
    algorithm=st.sampled_from(list(ALGORITHMS)),
    calling=st.sampled_from([{}, {}, {"workers": 4}, {"timeout": 60}]),
    budgets=st.sampled_from([[300], [257], [250, 380], [300, 300]]),
    known=st.sampled_from([None, None, "right", "rounded", "too low", "one too low"]),
    noise=st.sampled_from([None, None, "declared", "hidden"]),
    fails=st.booleans(),
    logged=st.booleans(),
    seed=st.integers(0, 99),
)
def test_a_success_has_the_functions_value_and_the_counts_agree(
    entry, algorithm, calling, budgets, known, noise, fails, logged, seed
):
    starts = np.random.default_rng(seed).uniform(-0.5, 1, (9, 2))
    values = np.array([mean_value(point) for point in starts])
    values = {
        "rounded": values.round(2),
        "too low": values - 2,
        "one too low": np.r_[1.0, values[1:]],
    }.get(known, values)
    honest = noise != "hidden" and (known in (None, "right", "rounded") or noise == "declared")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "calls").touch()
        function = simulator(folder, noise is not None, fails)
        calling = calling | {"on_error": "skip" if fails else "raise", "noise": noise == "declared"}
        options = {
            "algorithm": ALGORITHMS[algorithm],
            "log": folder / "log.csv" if logged else None,
            "checkpoint": folder / "state" if len(budgets) > 1 else None,
            "initial_values": known and values,
        }
        starts = known and starts

        def optimized(budget):
            if entry == "run_batch":
                problem = jecga.Problem.from_python(function, -1, 1, dim=2, **calling)
                result = jecga.run_batch(problem, [seed], budget=budget, initial=starts, **options)
                return result, result.status[0] in SUCCESSES
            before = os.path.getsize(folder / "calls")
            keywords = {"x0": starts, "seed": seed, "budget": budget}
            found = jecga.minimize(function, [(-1, 1)] * 2, **keywords, **calling, **options)
            assert found.nfev == os.path.getsize(folder / "calls") - before
            assert (found.fun, *found.x) == (
                *found.result.best_fitness,
                *found.result.best_solution[0],
            )
            return found.result, found.success

        try:
            result, success = [optimized(budget) for budget in budgets][-1]
        except jecga.InputError:
            assert not honest
            return
        assert honest or not success
        assert result.status[0] in SUCCESSES or not honest
        true, (evaluations,) = mean_value(result.best_solution[0]), result.evaluations
        if noise is None:
            assert result.best_fitness[0] == true
        elif noise == "declared":  # the mean of at least four repeats
            assert abs(result.best_fitness[0] - true) < 5 * SCATTER / 2
            assert result.standard_error[0] > 0
        uncounted = os.path.getsize(folder / "calls") - evaluations
        assert evaluations <= budgets[-1]
        assert 0 <= uncounted <= (len(budgets) - 1) * RECOGNIZING * (1 if noise is None else 4)
        if logged:
            with open(folder / "log.csv", newline="") as file:
                numbers = sorted(int(row["evaluation"]) for row in csv.DictReader(file))
            assert numbers == list(range(1, evaluations + 1))
