"""Many multimodal fits in one call, beside other ways. It also needs `pip install lmfit`.

    python experiments/fits/many_fits.py [--fits 2000] [MODEL ...]
    python experiments/fits/many_fits.py --growth

A fit is right if its sum of squares is within 0.01% of the least known: that of least squares
started at the true parameters. Times are of the processor, and leave out compiling: `fit` is timed
on a second call, with other data. The other ways are timed on a sample. `--growth` fits up to a
million sines from a memory map.
"""

import argparse
import functools
import tempfile
import threading
import time
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import psutil
from scipy import optimize
from scipy.stats import qmc

import jecga

NOISE, LOOPED, MULTISTARTED = 0.1, 50, 1000
STARTS, ITERATIONS = (8, 16, 32, 64, 128, 256, 512), 20
TIMES = np.linspace(0, 10, 64)


def sine(xp, times, height, frequency):
    return height * xp.sin(frequency * times)


def shifted_sine(xp, times, height, frequency, phase):
    return height * xp.sin(frequency * times + phase)


def two_peaks(xp, times, first, first_at, second, second_at):
    return first / (1 + 9 * (times - first_at) ** 2) + second / (1 + 2 * (times - second_at) ** 2)


def damped(xp, times, height, frequency, phase, decay, level):
    return height * xp.exp(-decay * times) * xp.sin(frequency * times + phase) + level


class Model(NamedTuple):
    function: object
    bounds: list


MODELS = {
    "sine": Model(sine, [(0.5, 3), (0.5, 8)]),
    "shifted sine": Model(shifted_sine, [(0.5, 3), (0.5, 8), (-3.2, 3.2)]),
    "two peaks": Model(two_peaks, [(0.5, 3), (0, 10), (0.5, 3), (0, 10)]),
    "damped": Model(damped, [(0.5, 3), (0.5, 8), (-3.2, 3.2), (0, 0.3), (-1, 1)]),
}


def data_of(model, fits, seed=0):
    random = np.random.default_rng(seed)
    truth = random.uniform(*np.transpose(model.bounds), (fits, len(model.bounds)))
    clean = model.function(np, TIMES, *truth.T[..., None])
    return truth, clean + random.normal(0, NOISE, clean.shape)


def squares(model, xp):
    return lambda x, measured: xp.sum((model.function(xp, TIMES, *x) - measured) ** 2)


def local_fit(model, measured, start=None):
    """From the middle of the bounds, unless there is a start."""
    try:
        found, _ = optimize.curve_fit(
            lambda times, *x: model.function(np, times, *x),
            TIMES,
            measured,
            np.mean(model.bounds, axis=1) if start is None else start,
            bounds=np.transpose(model.bounds),
        )
    except RuntimeError:
        return np.inf
    return squares(model, np)(found, measured)


@functools.cache
def in_jax(function):
    """The same object each time, so that `fit` sees the same model."""
    return functools.partial(function, jnp)


def ours(model, measured):
    return jecga.fit(in_jax(model.function), TIMES, measured, model.bounds, compile=True).chi_square


def multistart(model, starts):
    """Levenberg-Marquardt from a Sobol sequence of starts, with steps clipped to the bounds."""
    lower, upper = np.transpose(model.bounds)
    points = qmc.scale(qmc.Sobol(len(lower), seed=0).random(starts), lower, upper)

    def descend(point, measured):
        def linearized(point):
            def residuals(point):
                return (model.function(jnp, TIMES, *point) - measured,) * 2

            jacobian, errors = jax.jacfwd(residuals, has_aux=True)(point)
            return point, errors @ errors, jacobian.T @ errors, jacobian.T @ jacobian

        def step(_, state):
            (point, value, gradient, hessian), damping = state
            damped = hessian + jnp.diag(damping * jnp.diag(hessian) + 1e-12)
            trial = linearized(jnp.clip(point - solve(damped, gradient), lower, upper))
            better = trial[1] < value
            kept = jax.tree.map(functools.partial(jnp.where, better), trial, state[0])
            return kept, damping * jnp.where(better, 0.2, 5)

        return jax.lax.fori_loop(0, ITERATIONS, step, (linearized(point), 0.01))[0][1]

    def best(measured):
        return jax.vmap(descend, (0, None))(points, measured).min()

    # In pieces that stay in the cache.
    return jax.jit(lambda sets: jax.lax.map(best, sets, batch_size=max(256 // starts, 1)))


def solve(matrix, vector):
    """Unrolled, which under `vmap` is faster than a library's call for each."""
    table = jnp.column_stack([matrix, vector])
    for pivot in range(len(vector)):
        row = table[pivot] / table[pivot, pivot]
        table = (table - jnp.outer(table[:, pivot], row)).at[pivot].set(row)
    return table[:, -1]


def by_lmfit(model, measured):
    import lmfit

    parameters = lmfit.Parameters()
    for number, (low, high) in enumerate(model.bounds):
        parameters.add(f"p{number}", (low + high) / 2, min=low, max=high)

    def residuals(parameters, own):
        return model.function(np, TIMES, *parameters.valuesdict().values()) - own

    return [
        lmfit.minimize(residuals, parameters, "differential_evolution", (own,), seed=seed).chisqr
        for seed, own in enumerate(measured)
    ]


def timed(method, measured, least):
    """The share that is right, and the milliseconds for each fit."""
    began = time.process_time()
    values = np.array(method(measured))
    seconds = time.process_time() - began
    return np.mean(values <= 1.0001 * least[: len(values)]), 1000 * seconds / len(values)


def compared(name, fits):
    model = MODELS[name]
    truth, measured = data_of(model, fits)
    least = np.array([local_fit(model, *case) for case in zip(measured, truth, strict=True)])
    ours(model, data_of(model, fits, seed=1)[1])  # compiles for this model and these shapes
    own = timed(functools.partial(ours, model), measured, least)
    for starts in STARTS:
        program, sample = multistart(model, starts), measured[:MULTISTARTED]
        baseline = timed(program.lower(sample).compile(), sample, least)
        if baseline[0] >= 0.99:
            break
    evolved = timed(functools.partial(by_lmfit, model), measured[:LOOPED], least)
    cells = (f"{right:.1%} in {each:.3g} ms" for right, each in (own, baseline, evolved))
    return name, *cells, starts, f"{own[1] / baseline[1]:.2f}"


def growth(counts=(10_000, 100_000, 1_000_000)):
    """The memory leaves out the pages of the map, which the system can drop."""
    model, process, peak = MODELS["sine"], psutil.Process(), [0]

    def watch():
        while True:
            memory = process.memory_info()
            peak[0] = max(peak[0], memory.rss - memory.shared)
            time.sleep(0.1)

    threading.Thread(target=watch, daemon=True).start()
    with tempfile.TemporaryDirectory() as folder:
        measured = np.memmap(f"{folder}/sines", float, "w+", shape=(counts[-1], len(TIMES)))
        for first in range(0, len(measured), counts[0]):
            measured[first : first + counts[0]] = data_of(model, counts[0], first)[1]
        for count in counts:
            began = time.perf_counter()
            ours(model, measured[:count])
            print(
                f"{count:,} fits: {time.perf_counter() - began:.0f} s, {peak[0] / 1e9:.2f} GB",
                flush=True,
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("models", nargs="*", default=list(MODELS))
    parser.add_argument("--fits", type=int, default=2000)
    parser.add_argument("--growth", action="store_true")
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    jax.config.update("jax_enable_x64", True)
    if given.growth:
        growth()
    else:
        print("| model | `fit` | multistart | lmfit | starts | our share of multistart's time |")
        print("| --- |" + " ---: |" * 5)
        for name in given.models:
            print("|", " | ".join(map(str, compared(name, given.fits))), "|", flush=True)
