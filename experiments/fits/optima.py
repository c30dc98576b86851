"""How often `fit` finds the optimum, with default settings, on many families of models.

    python experiments/fits/optima.py [--fits 20] [--first-seed 0] [--jobs 1] [FAMILY ...]
    python experiments/fits/optima.py --families FILE --rows FILE

A fit is right if its chi-square is within 0.01% of that of least squares started at the true
parameters, or lower. Even seeds give `fit` the true `sigma` with `absolute_sigma=True`. Odd seeds
give none, so both sides then minimize the plain sum of squares, which is reported in units of the
mean variance. Times are of the processor.

`--families` names a file with another `FAMILIES`, like that of families.py. `--rows` names a file
that gets a JSON line for each fit. Fits that it already has are not run again.
"""

import argparse
import functools
import json
import multiprocessing
import runpy
import time
import warnings
import zlib
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from scipy import optimize

import jecga

TOLERANCE, MISSES_SHOWN = 1e-4, 6


@functools.cache
def families_in(path):
    return runpy.run_path(str(path))["FAMILIES"]


def limits(bounds):
    """The lower and the upper bounds."""
    ranges = bounds.values() if isinstance(bounds, dict) else bounds
    pairs = [(r.lower, r.upper) if isinstance(r, jecga.Real) else r for r in ranges]
    return np.array(pairs, float).T


def curve(family, x, values):
    if isinstance(family.bounds, dict):
        return family.model(x, **dict(zip(family.bounds, values, strict=True)))
    return family.model(x, *values)


def data_of(family, name, seed):
    random = np.random.default_rng([seed, zlib.crc32(name.encode())])
    x, truth, sigma = family.draw(random)
    clean = curve(family, x, truth)
    noise = random.normal(size=clean.shape)
    if np.iscomplexobj(clean):
        noise = noise + 1j * random.normal(size=clean.shape)
    return x, clean + sigma * noise, truth, sigma


def residuals_of(family, x, y, sigma):
    def residuals(values):
        scaled = np.ravel((curve(family, x, values) - y) / sigma)
        return np.concatenate([scaled.real, scaled.imag]) if np.iscomplexobj(y) else scaled

    return residuals


def reference(residuals, truth, bounds):
    """The chi-square of a local fit from the truth."""
    # SciPy's difference steps and its distance from a bound are absolute below 1, which would ruin
    # a capacitance of 1e-12. So it works in units of the truth.
    unit = np.where(truth == 0, 1, np.abs(truth))
    local = optimize.least_squares(
        lambda scaled: residuals(scaled * unit),
        truth / unit,
        bounds=limits(bounds) / unit,
        x_scale="jac",
    )
    return min(2 * local.cost, np.sum(residuals(truth) ** 2))


def one_fit(path, case):
    warnings.simplefilter("ignore")
    name, seed = case
    family = families_in(path)[name]
    x, y, truth, sigma = data_of(family, name, seed)
    options = {"sigma": sigma, "absolute_sigma": True}
    if seed % 2:
        options, sigma = {}, np.sqrt(np.mean(np.square(sigma)))
    residuals = residuals_of(family, x, y, sigma)
    least = float(reference(residuals, truth, family.bounds))
    began = time.process_time()
    found = jecga.fit(family.model, x, y, family.bounds, **options)
    seconds = time.process_time() - began
    values = found.parameters
    if isinstance(values, dict):
        values = [values[key] for key in family.bounds]
    chi_square = float(np.sum(residuals(values) ** 2))
    return {
        "family": name,
        "seed": seed,
        "right": chi_square <= least * (1 + TOLERANCE),
        "chi_square": chi_square,
        "reference": least,
        "status": str(found.status),
        "evaluations": int(found.evaluations),
        "seconds": seconds,
    }


def show(name, rows, misses=None):
    wrong = [row for row in rows if not row["right"]]
    if misses is None:
        cells = [f"{row['chi_square'] - row['reference']:+.3g} {row['status']}" for row in wrong]
        misses = ", ".join(cells[:MISSES_SHOWN] + ["..."] * (len(cells) > MISSES_SHOWN))
    evaluations = np.median([row["evaluations"] for row in rows])
    seconds = np.mean([row["seconds"] for row in rows])
    right = f"{len(rows) - len(wrong)} of {len(rows)}"
    print(f"| {name} | {right} | {misses} | {evaluations:,.0f} | {seconds:.2f} |", flush=True)


def compared(path, names, seeds, jobs, record):
    lines = record.read_text().splitlines() if record and record.exists() else []
    rows = {(row["family"], row["seed"]): row for row in map(json.loads, lines)}
    cases = [(name, seed) for name in names for seed in seeds]
    print("| family | right | misses: excess chi-square, status | median evaluations | seconds |")
    print("| --- | ---: | --- | ---: | ---: |", flush=True)
    with ExitStack() as stack:
        mapped = map
        if jobs > 1:
            # JAX's threads do not survive a fork.
            pool = ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"))
            stack.callback(pool.shutdown, cancel_futures=True)
            mapped = pool.map
        fresh = mapped(functools.partial(one_fit, path), [c for c in cases if c not in rows])
        for name, seed in cases:
            if (name, seed) not in rows:
                rows[name, seed] = next(fresh)
                if record:
                    with record.open("a") as file:
                        print(json.dumps(rows[name, seed]), file=file)
            if seed == seeds[-1]:
                show(name, [rows[name, each] for each in seeds])
    every = [rows[case] for case in cases]
    silent = sum(not row["right"] and row["status"] == "converged" for row in every)
    share = np.mean([not row["right"] for row in every])
    show("**all**", every, f"{share:.2%}, of which {silent} say converged")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("names", nargs="*", metavar="FAMILY")
    parser.add_argument("--families", type=Path, default=Path(__file__).with_name("families.py"))
    parser.add_argument("--fits", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--rows", type=Path)
    given = parser.parse_args()
    known = families_in(given.families)
    if unknown := [name for name in given.names if name not in known]:
        parser.error(f"no family {', '.join(unknown)}: choose from {', '.join(known)}")
    seeds = range(given.first_seed, given.first_seed + given.fits)
    compared(
        given.families, list(dict.fromkeys(given.names or known)), seeds, given.jobs, given.rows
    )
