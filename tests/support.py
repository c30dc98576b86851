"""Small problems and inputs that several test files share, and so compile once."""

import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jecga
from jecga import _internals
from jecga._algorithms.presets import DESCRIPTIONS
from jecga._run.task import space_of
from jecga._user.bounds import checked_box
from jecga.parts import Column, Population

ROOT = Path(__file__).parent.parent
PRESETS = list(DESCRIPTIONS)
PAPER_PRESETS = [name for name in PRESETS if name != "auto"]
GPU = "gpu" if jax.default_backend() == "gpu" else "gpu-on-cpu"  # see `make test-gpu`
needs_internals = pytest.mark.skipif(not _internals.ON, reason="JECGA_JAX_INTERNALS=0")


def _bowl(x, lower, upper, height, hole, hole_value):
    share = (x - lower) / jnp.where(upper > lower, upper - lower, 1)
    value = jnp.where(share[0] > hole, hole_value, height * jnp.sum((share - 0.3) ** 2))
    # A point outside the bounds would be the best one, and so be reported.
    return jnp.where(jnp.all((lower <= x) & (x <= upper)), value, -1e30)


def bowl(lower=0, upper=1, dim=3, height=1.0, hole=2.0, hole_value=np.nan, **keywords):
    """Least at 0.3 of each range. Past `hole` of the first range its value is `hole_value`."""
    box = [np.broadcast_to(np.asarray(side, float), dim) for side in (lower, upper)]
    args = *box, float(height), float(hole), float(hole_value)
    return jecga.Problem(_bowl, lower, upper, dim=dim, args=args, **{"optimum": 0} | keywords)


def small(name, **settings):
    return jecga.preset(name, **({} if name == "auto" else {"population_size": 60}) | settings)


def space(lower, upper, dim=None, integer=False):
    return space_of(checked_box(lower, upper, dim, None, integer), np.float64)


def population(points, fitness=None, capacity=None):
    """Padded with rows that would spoil any result that used them."""
    points = np.asarray(points, float)
    fitness = np.arange(len(points)) if fitness is None else fitness
    padding = (0, (capacity or len(points)) - len(points))
    return Population(
        jnp.pad(points, (padding, (0, 0)), constant_values=1e6),
        jnp.pad(np.asarray(fitness, float), padding, constant_values=-1e6),
        jnp.int32(len(points)),
    )


def column(values, fitness=None, lower=0.0, upper=1.0, generation=0, capacity=None):
    rows = population(np.asarray(values)[:, None], fitness, capacity)
    bounds = jnp.float64(lower), jnp.float64(upper)
    others = jnp.int32(generation), rows.valid.astype(np.int32)
    return Column(rows.points[:, 0], rows.fitness, rows.valid, rows.size, *bounds, *others)


def assert_same_runs(one, other):
    for field in (
        "seeds",
        "best_solution",
        "best_fitness",
        "evaluations",
        "status",
        "violation",
        "standard_error",
        "linkage_counts",
    ):
        np.testing.assert_array_equal(getattr(one, field), getattr(other, field))
    for table in ("history", "hits"):
        for mine, theirs in zip(getattr(one, table), getattr(other, table), strict=True):
            np.testing.assert_array_equal(mine, theirs)


def start_cli(*words, **options):
    command = [sys.executable, "-m", "jecga", *map(str, words)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(command, text=True, **pipes, **options)
