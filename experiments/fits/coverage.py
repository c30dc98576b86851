"""Whether the error bars and intervals of `fit` cover the truth as often as they claim.

    python experiments/fits/coverage.py [--fits 2000] [--absolute-sigma] [CASE ...]

Each case is a batch of noisy copies of one decay. One error and `intervals(0.6827)` should cover
the truth in 68.3% of the fits, and `intervals(0.95)` in 95%. With 2,000 fits, chance moves these
shares by about 1 and 0.5 points. With unknown sigma and 12 points, Student's t leaves one error
65.7%. An error or an interval that is NaN counts as a miss. The bias is that of the mean lifetime.
The robust losses get `sigma` and `f_scale=1`, and `absolute_sigma=True` if the option is given.
"""

import argparse
import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import jecga

NAMES, LEVELS = ("height", "life", "level"), (0.6827, 0.95)
LIFE, PHOTONS, BACKGROUND = 2.0, 200, 0.5  # the background is in photons for each bin
NOISE, OUTLIERS, OUTLIER_SIZES = 0.3, 0.1, (8, 12)  # the sizes are in sigmas
ROBUST = ("soft_l1", "huber", "cauchy")
BINS, FEW = (np.arange(64) + 0.5) * 10 / 64, np.linspace(0, 10, 12)


def decay(t, height, life, level=0.0, xp=jnp):
    return height * xp.exp(-t / life) + level


def bare_decay(t, height, life):
    return decay(t, height, life)


def decay_on_level(t, height, life, level):
    return decay(t, height, life, level)


def counts(random, clean):
    return random.poisson(clean).astype(float)


def gaussian(random, clean, outliers=0.0):
    wild = random.choice([-1, 1], clean.shape) * random.uniform(*OUTLIER_SIZES, clean.shape)
    noise = np.where(random.random(clean.shape) < outliers, wild, random.normal(size=clean.shape))
    return clean + NOISE * noise


class Case(NamedTuple):
    noisy: object
    options: dict
    model: object = decay_on_level
    t: np.ndarray = BINS
    truth: tuple = (10.0, LIFE, 1.0)
    bounds: tuple = ((0, 100), (0.1, 20), (-10, 10))


def cases(absolute_sigma):
    height, poisson = PHOTONS / np.exp(-BINS / LIFE).sum(), {"loss": "poisson"}
    bounds = [(0.01, 200), (0.1, 20), (0, 20)]
    every = {
        "poisson": Case(counts, poisson, bare_decay, truth=(height, LIFE), bounds=bounds[:2]),
        "poisson_background": Case(
            counts, poisson, truth=(height, LIFE, BACKGROUND), bounds=bounds
        ),
        "known_sigma": Case(gaussian, {"loss": "squares", "sigma": NOISE, "absolute_sigma": True}),
        "unknown_sigma": Case(gaussian, {"loss": "squares"}, t=FEW),
    }
    for loss in ROBUST:
        options = {"loss": loss, "sigma": NOISE, "f_scale": 1, "absolute_sigma": absolute_sigma}
        every[loss] = Case(gaussian, options)
        every[f"{loss}_outliers"] = Case(functools.partial(gaussian, outliers=OUTLIERS), options)
    return every


def rows(name, case, fits):
    """One for each parameter."""
    truth = np.array(case.truth)
    clean = np.tile(decay(case.t, *truth, xp=np), (fits, 1))
    measured = case.noisy(np.random.default_rng(0), clean)
    found = jecga.fit(case.model, case.t, measured, list(case.bounds), compile=True, **case.options)
    covered = [np.abs(found.parameters - truth) <= found.errors]
    for level in LEVELS:
        ends = found.intervals(level)
        covered.append((ends[..., 0] <= truth) & (truth <= ends[..., 1]))
    shares = np.mean([*covered, np.isnan(found.errors), ~np.isfinite(found.parameters)], axis=1)
    lives = found.parameters[:, NAMES.index("life")] / LIFE - 1
    bias = f"{np.nanmean(lives):+.2%} ± {np.nanstd(lives) / np.sqrt(fits):.2%}"
    for parameter, own in zip(NAMES, shares.T, strict=False):
        yield name, parameter, bias if parameter == "life" else "", *(f"{s:.1%}" for s in own)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("names", nargs="*", metavar="CASE")
    parser.add_argument("--fits", type=int, default=2000)
    parser.add_argument("--absolute-sigma", action="store_true")
    given = parser.parse_args()
    known = cases(given.absolute_sigma)
    if unknown := [name for name in given.names if name not in known]:
        parser.error(f"no case {', '.join(unknown)}: choose from {', '.join(known)}")
    print(
        "| case | parameter | bias | one error | 68% interval | 95% interval | no error | no fit |"
    )
    print("| --- | --- |" + " ---: |" * 6)
    for name in given.names or known:
        for row in rows(name, known[name], given.fits):
            print("|", " | ".join(row), "|", flush=True)
