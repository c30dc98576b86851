"""Runs of `auto` that between them reach every search, and digests of all that they evaluate.

A change that moves or renames code must leave them as they are. After one that raises a revision,
record them anew with `python tests/algorithms/trajectories.py`.
"""

import hashlib
import json
import platform
import re
from pathlib import Path

import jax
import numpy as np

import jecga
from jecga._cores import cores

PINNED = Path(__file__).with_suffix(".json")
PARTS = 8  # of a run, each with a digest, to show where it strays


def arithmetic():
    """What rounding depends on. A last digit soon sends a run elsewhere."""
    about = Path("/proc/cpuinfo")
    lines = about.read_text() if about.exists() else ""
    model = re.findall(r"^(?:vendor_id|cpu family|model)\s*: (.*)", lines, re.MULTILINE)[:3]
    cpu = f"{platform.machine()} {' '.join(model)}, {cores()} cores"
    return f"JAX {jax.__version__}, NumPy {np.__version__}, {cpu}"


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


def solved(name, watch, **options):
    """`watch` is shown all points before they are evaluated."""
    objective, budget, keywords, initial = cases()[name]
    keywords = {"lower": -5, "upper": 5, "batched": True} | keywords
    problem = jecga.Problem.from_python(lambda x: (watch(x), objective(x))[1], **keywords)
    return jecga.run_batch(problem, [0], budget=budget, initial=initial, **options)


def digests(name):
    seen = []
    solved(name, lambda points: seen.append(points.copy()))
    parts = np.array_split(np.concatenate(seen), PARTS)
    return " ".join(hashlib.sha256(part.tobytes()).hexdigest()[:6] for part in parts)


if __name__ == "__main__":
    pinned = {"arithmetic": arithmetic()} | {name: digests(name) for name in cases()}
    PINNED.write_text(json.dumps(pinned, indent=1) + "\n")
