"""`jecga bench`: evaluations a second on this machine, for 10-D Rastrigin."""

import argparse
import json
import sys
import time
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jecga import _checks
from jecga._algorithms.presets import DESCRIPTIONS, preset
from jecga._batch.devices import requested
from jecga._batch.driver import run_batch
from jecga._batch.job import Job
from jecga._batch.programs.placement import chunk_width, place
from jecga._checks import MAX_RUNS
from jecga._run.algorithm import Algorithm
from jecga._user.problem import Problem


def rastrigin(x: Float[Array, " D"]) -> Float[Array, ""]:
    """As a user would write it, and not the faster one in `jecga.problems`."""
    return jnp.sum(x**2 - 10 * jnp.cos(2 * jnp.pi * x) + 10)


def _problem() -> Problem:
    return Problem(rastrigin, -5.12, 5.12, dim=10, optimum=0)


def flat_out(name: str) -> Algorithm:
    """A preset with no local search and no early stop, so that every generation is timed."""
    plain = {} if name == "auto" else {"local_search": None, "tolerance": None}
    return preset(name, **plain)


def measure(
    algorithm: Algorithm, runs: int, budget: int, precision: str, device: Any
) -> dict[str, Any]:
    problem = _problem()
    options: dict[str, Any] = {"algorithm": algorithm, "budget": budget, "precision": precision}
    job = Job.checked(problem, **options)
    placement, options["device"] = place(job, runs, requested(device)), device
    width = chunk_width(job, runs, placement)
    began = time.perf_counter()
    warm_up = range(min(runs, width * len(placement.devices)))
    run_batch(problem, warm_up, callback=lambda p: p.evaluations.all(), batch_size=width, **options)
    compiled = time.perf_counter()
    result = run_batch(problem, range(runs), progress=False, **options)
    seconds = time.perf_counter() - compiled
    return {
        "algorithm": algorithm.name,
        "runs": runs,
        "batch_size": width,
        "compile_seconds": compiled - began,
        "run_seconds": seconds,
        "evaluations_per_second": float(result.evaluations.sum() / seconds),
        **{key: result.info[key] for key in ("budget", "precision", "device", "versions")},
    }


def execute(arguments: argparse.Namespace) -> None:
    device = arguments.device or requested().for_precision(arguments.precision).devices
    usual = 1024 if requested(device).devices[0].platform != "cpu" else 64
    runs = _checks.whole_number(
        "--runs", usual if arguments.runs is None else arguments.runs, 1, MAX_RUNS
    )
    algorithms = [flat_out(name) for name in arguments.algorithms or DESCRIPTIONS]
    placement = place(Job.checked(_problem(), algorithms[0]), runs, requested(device))
    notes = sys.stderr if arguments.json else sys.stdout
    print(
        f"10-D Rastrigin, {runs} runs of {arguments.budget:,} evaluations, {arguments.precision}, "
        f"on {placement}, JAX {jax.__version__}\n\n"
        "| algorithm | runs to a batch | compile (s) | run (s) | million evaluations a second |\n"
        "| --- | ---: | ---: | ---: | ---: |",
        file=notes,
    )
    rows = []
    for algorithm in algorithms:
        rows.append(row := measure(algorithm, runs, arguments.budget, arguments.precision, device))
        print(
            f"| {algorithm.name} | {row['batch_size']} | {row['compile_seconds']:.1f} "
            f"| {row['run_seconds']:.1f} | {row['evaluations_per_second'] / 1e6:.2f} |",
            file=notes,
            flush=True,
        )
    if arguments.json:
        print(json.dumps(rows))
