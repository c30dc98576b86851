"""Speed and memory, on Linux. Needs `pip install ".[peers]"`, and an otherwise idle machine.

    python experiments/speed/benchmark.py [speed] [wait] [growth] [loops]

Each measurement has a process of its own, pinned to its cores, with no compilation cache unless
one is named. Each part prints its table for docs/performance.md, and writes it to out/.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
import timeit
from pathlib import Path

import numpy as np

OUT = Path(__file__).parent.parent / "out"
RUNS, POPULATION, BUDGET, DIM = 64, 250, 100_000, 10
ROUNDS = 3


def jecga_rate(name="sod", runs=RUNS, budget=BUDGET, dim=DIM, **settings):
    from jecga._cli.bench import flat_out, measure

    return measure(flat_out(name, **settings), runs, budget, dim=dim)


def jecga_samples():
    rows = [jecga_rate() for _ in range(ROUNDS)]
    return rows[0] | {"samples": [row["run_seconds"] for row in rows]}


def scanned_rate(what):
    """evosax's CMA-ES, or the objective alone, under jit(vmap(scan))."""
    import jax
    import jax.numpy as jnp
    from evosax.algorithms import CMA_ES

    from jecga._cli.bench import rastrigin

    jax.config.update("jax_enable_x64", True)
    strategy = CMA_ES(population_size=POPULATION, solution=jnp.zeros(DIM))
    params = strategy.default_params

    def generation(state, key):
        ask_key, tell_key = jax.random.split(key)
        points, state = strategy.ask(ask_key, state, params)
        return strategy.tell(tell_key, points, jax.vmap(rastrigin)(points), state, params)[0], None

    def nudge(points, _):  # each pass depends on the last, so that none can be skipped
        return points + 1e-12 * jax.vmap(rastrigin)(points)[:, None], None

    def run(key):
        keys = jax.random.split(key, BUDGET // POPULATION)
        points = jax.random.uniform(key, (POPULATION, DIM), minval=-5.12, maxval=5.12)
        if what == "objective":
            return jax.lax.scan(nudge, points, keys)[0]
        return jax.lax.scan(generation, strategy.init(key, points[0], params), keys)[0].best_fitness

    keys, began = jax.random.split(jax.random.key(0), RUNS), time.perf_counter()
    program = jax.jit(jax.vmap(run)).lower(keys).compile()
    compiled = time.perf_counter()
    samples = timeit.repeat(lambda: program(keys).block_until_ready(), number=1, repeat=ROUNDS)
    return {"compile_seconds": compiled - began, "samples": samples}


def loop_steps(names):
    """Passes of inner loops for each step of a `vmap` of 32 runs, which waits for its slowest."""
    import jax

    passes = []

    def counted(body):
        return lambda *carry: (jax.debug.callback(lambda: passes.append(1)), body(*carry))[1]

    while_loop, scan = jax.lax.while_loop, jax.lax.scan
    jax.lax.while_loop = lambda test, body, value: while_loop(test, counted(body), value)
    jax.lax.scan = lambda body, *arguments: scan(counted(body), *arguments)

    import jecga
    from jecga._cli.bench import flat_out, rastrigin

    problem, steps = jecga.Problem(rastrigin, -5.12, 5.12, dim=DIM), {}
    for name in names:
        passes.clear()
        result = jecga.run_batch(
            problem, range(32), algorithm=flat_out(name), budget=25_000, batch_size=32
        )
        generations = result.linkage_counts[:, 0, 0].max()
        steps[name] = len(passes) / generations - 1
    return steps


def in_process(function, cores, **arguments):
    command = [
        sys.executable,
        __file__,
        "--measure",
        function.__name__,
        str(cores),
        json.dumps(arguments),
    ]
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    return json.loads(subprocess.check_output(command, env=environment))


def speed():
    cases = {
        "evosax CMA-ES, one core": lambda: in_process(scanned_rate, 1, what="evosax"),
        "jecga sod, one core": lambda: in_process(jecga_samples, 1),
        "jecga sod, two cores": lambda: in_process(jecga_samples, 2),
        "the objective alone, one core": lambda: in_process(scanned_rate, 1, what="objective"),
    }
    # The cases take turns, so that a slow spell of the machine hits them all.
    rounds = [{name: case() for name, case in cases.items()} for _ in range(2)]
    header = "compile (s)", "run (s): fastest; median", "million evaluations a second"
    yield "", *header, "against evosax"
    reference = None
    for name in cases:
        samples = [seconds for row in rounds for seconds in row[name]["samples"]]
        seconds = np.array([min(samples), np.median(samples)])
        reference = seconds if reference is None else reference
        columns = seconds, RUNS * BUDGET / seconds / 1e6, reference / seconds
        compiling = min(row[name]["compile_seconds"] for row in rounds)
        yield name, f"{compiling:.1f}", *("{:.2f}; {:.2f}".format(*pair) for pair in columns)


def wait():
    def seconds(cache, words, status):
        began = time.perf_counter()
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": cache}
        command = [sys.executable, "-m", "jecga", *words.split()]
        ended = subprocess.run(command, env=environment, capture_output=True, text=True)
        if ended.returncode != status:
            sys.exit(f"jecga {words} ended with {ended.returncode}: {ended.stderr}")
        return time.perf_counter() - began

    def cold_and_warm(*command):
        with tempfile.TemporaryDirectory() as cache:
            return [seconds(cache, *command) for _ in range(2)]

    main_job, refused = "run cec2005/f9 --dim 10 --runs 25", 2
    commands = {
        f"{main_job} --algorithm sod": 0,
        main_job: 0,
        "--help": 0,
        "run sphere --runs 2e6": refused,
        "run sphere --dim 100 -a sod --set population_size=1e6": refused,
    }
    yield "command", "cold (s): median; slowest", "warm cache (s): median; slowest"
    for words, status in commands.items():
        samples = np.transpose([cold_and_warm(words, status) for _ in range(ROUNDS)])
        name = f"`jecga {words}`{' (refused)' * (status == refused)}"
        yield name, *(f"{np.median(row):.1f}; {row.max():.1f}" for row in samples)


def growth():
    """Larger populations get the usual 400 generations."""
    cases = {
        "sod": [
            {},
            {"runs": 1_000},
            {"runs": 10_000},
            {"runs": 16, "budget": 1_000_000},
            {"runs": 16, "budget": 1_000_000, "population_size": 2_500},
            {"runs": 2, "budget": 10_000_000, "population_size": 25_000},
            {"runs": 8, "dim": 100},
            {"runs": 2, "budget": 1_000_000, "population_size": 25_000, "dim": 100},
        ],
        "auto": [{"runs": 32}, {"runs": 8, "budget": 1_000_000}, {"runs": 4, "dim": 100}],
    }
    header = "run (s)", "microseconds an evaluation", "against the first", "peak memory (GB)"
    yield "algorithm", "runs", "budget", "population", "D", *header
    for name, changes in cases.items():
        usual = None
        for case in changes:
            row = in_process(jecga_rate, 2, name=name, **case)
            each = 1e6 / row["evaluations_per_second"]
            usual = usual or each
            population = "" if name == "auto" else f"{case.get('population_size', POPULATION):,}"
            sizes = f"{row['runs']:,}", f"{row['budget']:,}", population, str(case.get("dim", DIM))
            figures = each, each / usual, row["gigabytes"]
            yield name, *sizes, f"{row['run_seconds']:.1f}", *(f"{x:.2f}" for x in figures)


def loops():
    from jecga._algorithms.presets import DESCRIPTIONS

    steps = in_process(loop_steps, 2, names=list(DESCRIPTIONS))
    yield "", *DESCRIPTIONS
    yield "loop steps a generation", *(f"{steps[name]:.0f}" for name in DESCRIPTIONS)


def measure_here(function, cores, arguments):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: int(cores)])
    row = globals()[function](**json.loads(arguments))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(json.dumps(row | {"gigabytes": peak * 1024 / 1e9}))


def report(part):
    OUT.mkdir(exist_ok=True)
    with open(OUT / f"benchmark-{part.__name__}.md", "w", buffering=1) as file:
        for index, row in enumerate(part()):
            for cells in [row, ["---"] * len(row)] if index == 0 else [row]:
                for stream in (file, sys.stdout):
                    print(f"| {' | '.join(cells)} |", file=stream, flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (speed, wait, growth, loops)}
    if sys.argv[1:2] == ["--measure"]:
        measure_here(*sys.argv[2:])
    elif set(sys.argv[1:]) <= set(parts):
        for name in sys.argv[1:] or parts:
            report(parts[name])
    else:
        sys.exit(__doc__)
