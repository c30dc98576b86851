"""Compile jecga's programs for an H100, with no GPU present, and count what they would launch.

    make gpu-counts [CASES="sod auto/1000"]

It fails if a program does not compile, or passes its limits. Unlike the other experiments it uses
private names, since no public one gives the programs.
"""

import argparse
import contextlib
import functools
import os
import sys
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import h100  # before JAX

# isort: split
import jax
import numpy as np
from cases import CASES, RINGING_BOUNDS, TIMES, in_own_process, rastrigin, ringing

import jecga
from jecga._batch.devices import Request
from jecga._batch.job import Job
from jecga._batch.programs import compiling
from jecga._batch.programs.placement import place
from jecga._fit.compiled import CompiledResiduals
from jecga._run import steps

# The most launches, and the most branches and loops.
LIMITS = {"sod": (150, 5), "sod, a step of the polish": (40, 0)}
LIMITS |= {"parallel/ask-tell": (200, 2), "parallel": (240, 3), "fit": (200, 3)}
MOST_CALLS = 35_000


def batch_programs(case, device):
    """What `run_batch` calls: to advance runs, to start them, and to seat newcomers."""
    job = Job.checked(case.problem(), case.algorithm, case.budget, precision=case.precision)
    style = place(job, case.width, Request((device,), gpu_step=True)).style
    with job.scope():
        algorithm, task, chunk, *_ = arguments = compiling.advance_arguments(
            job, case.width, device
        )
        seeds, lanes = compiling.shapes_on(
            device, (np.zeros((case.width, 2), np.uint32), np.zeros(case.width, bool))
        )
        advance = compiling.advance_program(job, style, device, None, arguments)
        compiled = h100.compiled(advance, *arguments)
        others = (
            h100.compiled(compiling.start, algorithm, task, seeds),
            h100.compiled(compiling.refilled, chunk.runs, chunk.runs, lanes, lanes),
        )
    seconds = sum(each.seconds for each in (compiled, *others))
    return style.name.removeprefix("GPU_").lower(), compiled._replace(seconds=seconds)


def ask_tell_programs(case, device):
    """As a user would compile them: with no option or setting of ours."""
    problem = case.problem()
    strategy = jecga.AskTell(problem.lower, problem.upper, algorithm=case.algorithm)

    def step(key, state):
        ask_key, tell_key = jax.random.split(key)
        points, state = strategy.ask(ask_key, state)
        return strategy.tell(tell_key, points, jax.vmap(rastrigin)(points), state)[0]

    with jax.enable_x64(case.precision == "float64"):
        init, keys = strategy.init, jax.random.key(0)
        if case.width > 1:
            init, step, keys = jax.vmap(init), jax.vmap(step), jax.random.split(keys, case.width)
        keys, state = compiling.shapes_on(device, (keys, jax.eval_shape(init, keys)))
        first, compiled = (
            h100.compiled(jax.jit(init), keys),
            h100.compiled(jax.jit(step), keys, state),
        )
    return "AskTell", compiled._replace(seconds=first.seconds + compiled.seconds)


def fit_programs(case, device):
    """Count a round of Levenberg-Marquardt, and only compile the other programs of a fit."""
    calls, bound = {}, CompiledResiduals.bound

    def noting(residuals, step):
        def call(*given):
            calls[step.__name__] = bound(residuals, step).func, (residuals, *given)
            return bound(residuals, step)(*given)

        return call

    measured = np.zeros((case.width, len(TIMES)))
    with mock.patch.object(CompiledResiduals, "bound", noting):
        options = {"compile": True, "device": "gpu-on-cpu"}
        jecga.fit(ringing, TIMES, measured, RINGING_BOUNDS, **options)
    with jax.enable_x64(True):
        each = [
            h100.compiled(program, *compiling.shapes_on(device, given))
            for program, given in map(calls.get, ["descended", "screened", "linearized"])
        ]
    return "fit", each[0]._replace(seconds=sum(one.seconds for one in each))


def counted(name):
    """Rows of the table: a title, the kind of step, its counts, and the seconds of compiling."""
    case = CASES[name]
    programs = ask_tell_programs if case.ask_tell else batch_programs
    kind, compiled = (fit_programs if name == "fit" else programs)(case, h100.device())
    rows = [(name, kind, h100.Counts.of(compiled.thunks), f"{compiled.seconds:.0f}")]
    if name == "sod":
        polish = h100.Counts.of(compiled.last_inner_loop())
        rows.append(("sod, a step of the polish", kind, polish, ""))
    return rows


def calls_in_sequence(name):
    """Of the objective, when the GPU's program is run on the CPU."""
    case, calls, evaluate = CASES[name], [], steps.evaluate

    def counting(*arguments):
        jax.debug.callback(lambda: calls.append(None))
        return evaluate(*arguments)

    with mock.patch.object(steps, "evaluate", counting):
        jecga.run_batch(
            case.problem(),
            range(case.width),
            algorithm=case.algorithm,
            batch_size=case.width,
            device="gpu-on-cpu",
            progress=False,
        )
    jax.effects_barrier()
    return len(calls)


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("cases", nargs="*", help=f"default: all of {', '.join(CASES)}")
    parser.add_argument("--jobs", type=int, default=min(os.cpu_count(), 8), help="at once")
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"no such case: {', '.join(unknown)}. --help lists them.")
    if lacking := h100.what_is_lacking():
        sys.exit(f"Cannot start. {lacking}")
    names, faults = arguments.cases or list(CASES), []
    print(
        f"Compiled for an H100 by JAX {jax.__version__}. Unless its name says otherwise, a case "
        "is 256 runs on Rastrigin at D = 10 in float64.\n\n"
        "| case | step | launches | of them copies | branches | loops | compile (s) |\n"
        "| --- | --- | ---: | ---: | ---: | ---: | ---: |",
        flush=True,
    )
    pool = ThreadPoolExecutor(arguments.jobs)
    with contextlib.ExitStack() as stack:
        stack.callback(pool.shutdown, cancel_futures=True)
        submit = functools.partial(pool.submit, in_own_process)
        calls = submit(calls_in_sequence, "sod") if "sod" in names else None
        for name, future in [(name, submit(counted, name)) for name in names]:
            if error := future.exception():
                print(f"| {name} | does not compile |", flush=True)
                faults.append(f"{name} does not compile: {error!r}")
                continue
            for title, kind, counts, seconds in future.result():
                print("|", " | ".join(map(str, (title, kind, *counts, seconds))), "|", flush=True)
                launches, turns = LIMITS.get(title, (np.inf, np.inf))
                if counts.launches > launches or counts.branches + counts.loops > turns:
                    faults.append(
                        f"{title}: over {launches} launches or {turns} branches and loops"
                    )
        if calls is not None:
            print(f"\nsod calls its objective {calls.result():,} times in sequence.")
            if calls.result() > MOST_CALLS:
                faults.append(f"sod: over {MOST_CALLS:,} calls in sequence")
    sys.exit("\n".join(faults) or None)


if __name__ == "__main__":
    main()
