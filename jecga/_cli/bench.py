"""The command `jecga bench`, which measures evaluations a second on 10-D Rastrigin."""

import functools
import json
import time
from argparse import Namespace
from typing import Any

import jax
import jax.numpy as jnp

from jecga._algorithms.presets import DESCRIPTIONS, preset
from jecga._batch.devices import requested
from jecga._batch.driver import run_batch
from jecga._batch.job import Job
from jecga._batch.programs.placement import chunk_width, place
from jecga._cli.inputs import given, runs_from
from jecga._cli.main import say
from jecga._run.algorithm import Algorithm
from jecga._user.problem import Problem
from jecga.problems._formulas import Scalar, Vector


def execute(arguments: Namespace) -> None:
    """Time each algorithm on this machine, and print a table of the results, or JSON."""
    device = arguments.device or requested().for_precision(arguments.precision).devices
    request = requested(device)
    runs = runs_from(arguments, 64 if request.devices[0].platform == "cpu" else 1024)
    algorithms = list(map(_without_early_end, arguments.algorithms or DESCRIPTIONS))
    problem = Problem(rastrigin, -5.12, 5.12, dim=10, optimum=0)
    limits = given(arguments, "budget", "precision")
    show: Any = say if arguments.json else functools.partial(print, flush=True)
    rows: list[dict[str, Any]] = []
    for algorithm in algorithms:
        job = Job.checked(problem, algorithm, **limits)
        placement = place(job, runs, request)
        if not rows:
            show(
                f"10-D Rastrigin, {runs} runs of {arguments.budget:,} evaluations, "
                f"{arguments.precision}, on {placement}, JAX {jax.__version__}\n\n| algorithm "
                "| runs to a batch | compile (s) | run (s) | million evaluations a second |\n"
                "| --- | ---: | ---: | ---: | ---: |"
            )
        width = chunk_width(job, runs, placement)
        run: Any = functools.partial(
            run_batch, problem, algorithm=algorithm, device=device, **limits
        )
        began = time.perf_counter()
        # This only compiles: it stops once every run has evaluated something.
        warm_up = range(runs)[: width * len(placement.devices)]
        run(warm_up, callback=lambda progress: progress.evaluations.all(), batch_size=width)
        compiled = time.perf_counter()
        result = run(range(runs), progress=False)
        seconds = time.perf_counter() - compiled
        speed = result.evaluations.sum() / seconds
        rows.append(
            {
                "algorithm": algorithm.name,
                "runs": runs,
                "batch_size": width,
                "compile_seconds": compiled - began,
                "run_seconds": seconds,
                "evaluations_per_second": speed,
                **{key: result.info[key] for key in (*limits, "device", "versions")},
            }
        )
        show(
            f"| {algorithm.name} | {width} | {compiled - began:.1f} | {seconds:.1f} "
            f"| {speed / 1e6:.2f} |"
        )
    if arguments.json:
        print(json.dumps(rows))


def rastrigin(x: Vector) -> Scalar:
    """Return Rastrigin's function as a user would write it, which is slower than the built-in."""
    return jnp.sum(x**2 - 10 * jnp.cos(2 * jnp.pi * x) + 10)


def _without_early_end(name: str) -> Algorithm:
    """Return a preset with no local search and no tolerance, so that every generation is timed."""
    return preset(name) if name == "auto" else preset(name, local_search=None, tolerance=None)
