"""Runs that between them reach every search of `auto`, `parallel`, and the papers' presets.

compare.py runs this file once for each commit. tests/stored has checkpoints of some of these runs,
so add cases, and change none.
"""

import sys
import zlib
from pathlib import Path

import jax.numpy as jnp
import numpy as np

import jecga


def ripples(x):
    return np.sum(x**2 + 40 * (x - np.round(x)) ** 2, axis=-1)


def linked_ripples(x):
    return ripples(0.8 * x - 0.6 * np.roll(x, 1, axis=-1) - 0.3)


def valley(x):
    return np.sum(100 * (x[:, 1:] - x[:, :-1] ** 2) ** 2 + (1 - x[:, :-1]) ** 2, axis=1)


def in_groups(x):
    groups = np.split(x - 0.3, [3, 8, 20, 60], axis=1)
    return sum(ripples(np.cumsum(group, axis=1)) for group in groups[:-1]) + ripples(groups[-1])


def with_noise(objective):
    random = np.random.default_rng(0)
    return lambda x: objective(x) * (1 + 0.1 * random.random(len(x)))


def cases():
    """By name: the objective, the budget, the problem's keywords and any starting points."""
    total = {"repair": lambda x: np.clip(x + (3 - x.sum()) / len(x), -5, 5)}
    limits = {"inequalities": lambda x: 1 - x[:, 0], "equalities": lambda x: x[:, 1] - x[:, 2] ** 2}
    bits = {"integer": True, "lower": 0, "upper": 1}
    whole = {"integer": True, "equalities": lambda x: x.sum(axis=1) - 3}
    return {
        "linked ripples": (linked_ripples, 60_000, {"dim": 10}, None),
        "separable ripples": (ripples, 40_000, {"dim": 10}, None),
        "valley": (valley, 30_000, {"dim": 10}, None),
        "few restarts": (linked_ripples, 50_000, {"dim": 12}, None),
        "noise": (with_noise(linked_ripples), 30_000, {"dim": 10, "noise": True}, None),
        "decades": (lambda x: ripples(1 / x - 3), 30_000, {"dim": 10, "lower": 1e-4}, None),
        "small budget": (linked_ripples, 800, {"dim": 4}, None),
        "small budget, from a point": (valley, 800, {"dim": 4}, np.full(4, 0.5)),
        "integers": (linked_ripples, 20_000, {"dim": 6, "integer": [True, False] * 3}, np.ones(6)),
        "repair": (linked_ripples, 12_000, {"dim": 6} | total, None),
        "constraints": (linked_ripples, 10_000, {"dim": 4} | limits, None),
        "bits": (linked_ripples, 12_000, {"dim": 14} | bits, None),
        "a total": (linked_ripples, 3000, {"dim": 6} | whole, None),
        "mixed, tiny budget": (valley, 60, {"dim": 4, "integer": [True, False] * 2}, None),
        "many, a total": (valley, 8000, {"dim": 120} | whole, None),
        "many, in groups": (in_groups, 200_000, {"dim": 120}, None),
        "many, in a chain": (linked_ripples, 200_000, {"dim": 120}, None),
        "many, stalled": (lambda x: 1e9 + linked_ripples(x), 60_000, {"dim": 120}, None),
        "many, noise": (with_noise(valley), 30_000, {"dim": 120, "noise": True}, None),
        "many, small budget": (valley, 20_000, {"dim": 120}, None),
    }


def jax_ripples(x):
    x = 0.8 * x - 0.6 * jnp.roll(x, 1) - 0.3
    return jnp.sum(x**2 + 40 * (x - jnp.round(x)) ** 2)


# By name: one of those cases, and its algorithm.
VARIANTS = {
    "parallel": ("linked ripples", jecga.preset("auto", parallel=128)),
    "parallel, constraints": ("constraints", jecga.preset("auto", parallel=16)),
    "sod": ("valley", "sod"),
    "sod, constraints": ("constraints", "sod"),
}
# By name: the keywords of `run_batch`, for two runs on a JAX objective.
COMPILED = {
    f"JAX, {name}": {"algorithm": name}
    for name in "auto sod fhh fwh ev-fhh dev-fhh ev-sod dev-sod simple mixture discrete".split()  # noqa: SIM905
} | {"JAX, sod as on a GPU": {"algorithm": "sod", "device": "gpu-on-cpu"}}
NAMES = [*cases(), *VARIANTS, *COMPILED]


def solved(name, watch, **options):
    """`watch` is shown all points before they are evaluated."""
    objective, budget, keywords, initial = cases()[name]
    keywords = {"lower": -5, "upper": 5, "batched": True} | keywords
    problem = jecga.Problem.from_python(lambda x: (watch(x), objective(x))[1], **keywords)
    return jecga.run_batch(problem, [0], budget=budget, initial=initial, **options)


def trajectory(name):
    """Returns rows that each begin with a count of evaluations.

    For a Python objective they hold a checksum of each new point, so that a repeat changes
    nothing. For a JAX objective they hold the runs' histories, and last their best points.
    """
    if name in COMPILED:
        problem = jecga.Problem(jax_ripples, -5, 5, dim=6)
        result = jecga.run_batch(problem, [0, 1], budget=20_000, progress=False, **COMPILED[name])
        rows = np.column_stack([result.history.evaluations, result.history.best_fitness.T])
        return np.r_[rows, np.c_[np.full(problem.dim, 20_000), result.best_solution.T]]
    seen, (case, algorithm) = [], VARIANTS.get(name, (name, "auto"))
    solved(case, lambda points: seen.append(points.copy()), algorithm=algorithm, progress=False)
    distinct = dict.fromkeys(zlib.crc32(point.tobytes()) for points in seen for point in points)
    return np.array(list(enumerate(distinct, 1)), float)


if __name__ == "__main__":
    folder, *names = sys.argv[1:]
    for name in names:
        try:
            np.save(Path(folder, f"{name}.npy"), trajectory(name))
        except Exception as error:  # the other cases still count
            print(f"{name}: {error!r}", file=sys.stderr)
        print(name, flush=True)
