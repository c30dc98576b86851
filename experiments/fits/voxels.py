"""Many small fits, and fits from a good guess, beside SciPy's `curve_fit`.

    python experiments/fits/voxels.py [--fits 50000] [--sample N] [--only times|calls]

The first table has the wall time of many decays of 16 points. The first call of each search
includes compiling, and the very first also starts JAX. The second has fresh data. `curve_fit` is
timed on both sets of data, or on a sample of each, which is scaled up. It gets no bounds, which is
its fastest way. Two chi-squares agree if they are within 0.01%.

The second table counts the calls of the model in one fit from a good guess. The exit status is 1
if `fit` ever ends above the chi-square of `curve_fit`.
"""

import argparse
import sys
import time

import jax.numpy as jnp
import numpy as np
from scipy import integrate, optimize

import jecga

ECHOES = np.linspace(10, 160, 16)
LEAST, GREATEST, NOISE = (500, 30), (1500, 120), 0.03  # the noise is a share of the height
BOUNDS, GUESS = {"height": (0, 5000), "life": (1, 1000)}, {"height": 1000.0, "life": 70.0}
SEARCHES = {"global": {"bounds": BOUNDS}, "local": {"p0": GUESS, "search": "local"}}
TOLERANCE, TIMES = 1e-4, np.linspace(0, 10, 60)


def decay(t, height, life):
    return height * np.exp(-t / life)


def jax_decay(t, height, life):
    return height * jnp.exp(-t / life)


def voxels(count, seed):
    random = np.random.default_rng(seed)
    height, life = random.uniform(LEAST, GREATEST, (count, 2)).T[..., None]
    return decay(ECHOES, height, life) + NOISE * height * random.normal(size=(count, len(ECHOES)))


def squares(parameters, measured):
    return np.sum((decay(ECHOES, *np.array(parameters)[..., None]) - measured) ** 2, axis=1)


def looped(measured, sample):
    """The chi-squares of the sample, and the seconds that all would take."""
    guess, some = list(GUESS.values()), measured[:sample]
    began = time.perf_counter()
    found = [optimize.curve_fit(decay, ECHOES, own, guess)[0] for own in some]
    seconds = time.perf_counter() - began
    return squares(np.transpose(found), some), seconds * len(measured) / len(some)


def times(count, sample):
    """Print the first table, and return whether no fit was worse than that of `curve_fit`."""
    sets = {"first": voxels(count, 0), "second": voxels(count, 1)}
    loops = {call: looped(measured, sample) for call, measured in sets.items()}
    loop, right = np.mean([seconds for _, seconds in loops.values()]), True
    print("| way | seconds | times as fast | chi-square agrees | is worse |")
    print("| --- |" + " ---: |" * 4)
    print(f"| loop over `curve_fit` | {loop:.3g} | 1 | | |", flush=True)
    for search, options in SEARCHES.items():
        for call, measured in sets.items():
            began = time.perf_counter()
            found = jecga.fit(jax_decay, ECHOES, measured, compile=True, **options)
            values = np.asarray(found.chi_square)
            seconds = time.perf_counter() - began
            least = loops[call][0]
            excess = values[: len(least)] / least - 1
            agree, worse = np.sum(np.abs(excess) <= TOLERANCE), np.sum(~(excess <= TOLERANCE))
            right &= not worse
            cells = f"{seconds:.3g} | {loop / seconds:.3g} | {agree:,} of {len(least):,} | {worse}"
            print(f"| {search}, {call} call | {cells} |", flush=True)
    return right


def line(t, slope, level):
    return slope * t + level


def peak(t, height, at, width, level):
    return height * np.exp(-0.5 * ((t - at) / width) ** 2) + level


def ringing(t, height, frequency, phase, life):
    return height * np.sin(frequency * t + phase) * np.exp(-t / life)


def elimination(t, dose, top, half):
    """A drug whose removal saturates."""

    def slope(_, amount):
        return -top * amount / (half + amount)

    solved = integrate.solve_ivp(slope, (t[0], t[-1]), [dose], t_eval=t, rtol=1e-8, atol=1e-10)
    return solved.y[0] if solved.success else np.full(len(t), np.nan)


# The truth, and a guess.
MODELS = {
    line: ([0.7, 2], [1, 1]),
    decay: ([5, 2.5], [4, 3]),
    peak: ([4, 5.2, 0.8, 1], [3, 5, 1, 0.8]),
    ringing: ([3, 4.1, 0.6, 5], [2.5, 4, 0.5, 4]),
    elimination: ([10, 2.5, 4], [9, 2, 3]),
}


def counted(model, method):
    """The calls of the model that a fit makes, and its chi-square."""
    truth, guess = MODELS[model]
    measured = model(TIMES, *truth) + np.random.default_rng(0).normal(0, 0.1, len(TIMES))
    calls = 0

    def counting(t, *parameters):
        nonlocal calls
        calls += 1
        return model(t, *parameters)

    parameters, _ = method(counting, TIMES, measured, p0=np.array(guess, float))
    return calls, np.sum((model(TIMES, *parameters) - measured) ** 2)


def local(*arguments, p0):
    return jecga.fit(*arguments, p0=p0, search="local")


def calls():
    """Print the second table, and return whether no fit was worse than that of `curve_fit`."""
    print("| model | calls by `fit` | by `curve_fit` | ratio | excess chi-square |")
    print("| --- |" + " ---: |" * 4)
    right = True
    for model in MODELS:
        (ours, value), (theirs, least) = counted(model, local), counted(model, optimize.curve_fit)
        right &= value <= least * (1 + TOLERANCE)
        cells = f"{ours} | {theirs} | {ours / theirs:.2f} | {value / least - 1:+.1e}"
        print(f"| {model.__name__} | {cells} |", flush=True)
    return right


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--fits", type=int, default=50_000)
    parser.add_argument("--sample", type=int)
    parser.add_argument("--only", choices=["times", "calls"])
    given = parser.parse_args()
    right = True
    if given.only != "calls":
        right &= times(given.fits, given.sample)
        print()
    if given.only != "times":
        right &= calls()
    sys.exit(0 if right else 1)
