"""`jecga run`."""

import argparse
import json
import math
import sys
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jecga import _checks
from jecga._batch.cache.folder import persistent_cache
from jecga._batch.devices import requested
from jecga._batch.driver import run_batch
from jecga._batch.job import Job
from jecga._batch.programs.placement import place
from jecga._checks import MAX_RUNS, InputError
from jecga._cli.inputs import algorithm_from, problem_from
from jecga._result import Result, is_constrained, naming_of
from jecga._store import files
from jecga._user.problem import Problem
from jecga._user.python_problem import with_calling
from jecga._user.variables import as_json
from jecga.problems._dispatch.problem import Dispatch, UnitOutput
from jecga.problems._resolve import source_file

_USUAL_RUNS = 25
_SHOWN_VARIABLES = 12
_JSON_VERSION = 2
_ORDINARY_ENDS = "budget", "target", "sample_target", "converged", "bin_overflow", "max_time"


class _Schedule(NamedTuple):
    units: list[UnitOutput]
    loss: float | None  # MW, if losses are modelled


def execute(arguments: argparse.Namespace) -> int:
    """Returns the exit status."""
    runs = arguments.runs
    runs = None if runs is None else _checks.whole_number("--runs", runs, 1, MAX_RUNS)
    with persistent_cache(arguments.cache):
        problem, algorithm = problem_from(arguments), algorithm_from(arguments)
        calling = {name: getattr(arguments, name) for name in ("workers", "timeout", "on_error")}
        if changes := {name: value for name, value in calling.items() if value is not None}:
            problem = with_calling(problem, **changes)
        limits = {name: getattr(arguments, name) for name in ("budget", "target", "precision")}
        job = Job.checked(problem, algorithm, **limits)
        runs = runs or (_USUAL_RUNS if job.data is None else job.data.runs)
        placement = place(job, runs, requested(arguments.device))
        out = _output_path(arguments, problem)
        if not arguments.quiet:
            print(f"Running on {placement}.", file=sys.stderr)
        try:
            result = run_batch(
                problem,
                range(arguments.seed, arguments.seed + runs),
                algorithm=algorithm,
                progress=False if arguments.quiet else None,
                checkpoint=arguments.checkpoint,
                device=arguments.device,
                max_time=arguments.max_time,
                log=arguments.log,
                initial=arguments.initial,
                **limits,
            )
        except BaseException as error:
            partial = getattr(error, "partial_result", None)
            if partial is not None and partial.evaluations.any():
                _report(partial, problem, arguments, out)
            raise
    _report(result, problem, arguments, out)
    if failures := _failures(result):
        print(f"jecga: the answer is not to be used: {', '.join(failures)}.", file=sys.stderr)
    return int(bool(failures))


def _failures(result: Result) -> list[str]:
    """Says what is wrong with the runs that give the answer: the best, or each data set's."""
    rows = slice(None) if "data_sets" in result.info else [result.best_run]
    statuses, valued = result.status[rows], np.isfinite(result.best_fitness) & result.feasible
    failed = statuses[~(np.isin(statuses, _ORDINARY_ENDS) & valued[rows])]
    return [f"a run has the status {status}" for status in np.unique(failed)]


def _output_path(arguments: argparse.Namespace, problem: Problem) -> Path | None:
    if arguments.out is not None:
        out = arguments.out
    elif isinstance(problem, Dispatch):
        # A name that nobody chose must not replace an earlier schedule.
        suffixes = ("", *(f"-{number}" for number in range(2, 10_000)))
        paths = (arguments.folder / f"{problem.name}-schedule{suffix}.csv" for suffix in suffixes)
        out = next(path for path in paths if not path.exists())
    else:
        return None
    for name in filter(None, [arguments.problem, arguments.losses]):
        source = source_file(name, arguments.folder)
        if source is not None and out.exists() and out.samefile(source):
            raise InputError(f"--out {out} is the problem's own file: choose another name.")
    logs = (log.resolve() for log in (arguments.log, arguments.initial) if log is not None)
    if out.resolve() in logs:
        raise InputError(f"--out {out} would replace a log: choose another name.")
    if out.suffix.lower() in (".xlsx", ".xls", ".tsv"):
        raise InputError(f"--out {out}: that format is not written. Use .csv, .json or .npz.")
    files.check_writable("--out", out)
    return out


def _report(
    result: Result, problem: Problem, arguments: argparse.Namespace, out: Path | None
) -> None:
    best = result.best_solution[result.best_run]
    schedule = None
    if isinstance(problem, Dispatch):
        loss = None if problem.losses is None else problem.loss(best)
        schedule = _Schedule(problem.schedule(best), loss)
    try:
        if out is not None:
            _save(result, schedule, out)
    finally:  # whichever of the two fails, the other keeps the result
        print(_json(result, schedule) if arguments.json else _text(result, schedule), flush=True)
    if out is not None and not arguments.quiet:
        print(f"Saved {out}.", file=sys.stderr)


def _save(result: Result, schedule: _Schedule | None, out: Path) -> None:
    if out.suffix.lower() == ".json":
        files.write_text(out, _json(result, schedule))
    elif out.suffix.lower() != ".csv":
        result.save(out)
    elif schedule is not None:
        # Negative, so that the column adds up to the demand.
        loss = [] if schedule.loss is None else [("loss", -schedule.loss, 0.0)]
        files.write_csv(out, [("unit", "output_mw", "cost"), *schedule.units, *loss])
    else:
        columns = _columns(result)
        columns |= _feasibility(result) if is_constrained(result) else {}
        names, points = [f"x{i}" for i in range(result.info["dim"])], result.best_solution.tolist()
        if (naming := naming_of(result)) is not None:
            names = naming.names
            points = [as_json(naming.flat_values(x)) for x in result.best_solution]
        rows = zip(zip(*columns.values(), strict=True), points, strict=True)
        header = files.distinct(list(columns), names)
        files.write_csv(out, [header, *([*run, *point] for run, point in rows)])


def _columns(result: Result) -> dict[str, list[Any]]:
    fields = {name: getattr(result, name) for name in ("best_fitness", "error", "evaluations")}
    columns = {"seed": result.seeds, **fields, "status": result.status}
    if not np.isnan(result.standard_error).all():
        columns["standard_error"] = result.standard_error
    return {name: values.tolist() for name, values in columns.items()}


def _feasibility(result: Result) -> dict[str, list[Any]]:
    return {"feasible": result.feasible.tolist(), "violation": result.violation.tolist()}


def _text(result: Result, schedule: _Schedule | None) -> str:
    lines = [result.summary()]
    if schedule is not None:
        total = UnitOutput("total", *np.sum([row[1:] for row in schedule.units], axis=0))
        width = max(len(row.unit) for row in (*schedule.units, total))
        lines += ["", f"{'unit':<{width}}  {'output (MW)':>14}  {'cost':>14}"]
        lines += [
            f"{unit:<{width}}  {power:14.4f}  {cost:14.2f}"
            for unit, power, cost in (*schedule.units, total)
        ]
        if schedule.loss is not None:
            lines.append(f"{'loss':<{width}}  {schedule.loss:14.4f}")
    elif "data_sets" in result.info:
        lines.append("--out FILE.csv or --json gives the point of each.")
    elif np.isfinite(result.best_fitness).any() and "variables" not in result.info:
        best = result.best_solution[result.best_run]
        more = " ... (--json gives all)" * (len(best) > _SHOWN_VARIABLES)
        label = "best point" if result.feasible.any() else "least bad"
        lines.append(f"{label:<13}{' '.join(f'{x:.6g}' for x in best[:_SHOWN_VARIABLES])}{more}")
    return "\n".join(lines)


def _json(result: Result, schedule: _Schedule | None) -> str:
    def strict(value: Any) -> Any:
        if isinstance(value, list):
            return [strict(item) for item in value]
        if isinstance(value, dict):
            return {name: strict(item) for name, item in value.items()}
        return None if isinstance(value, float) and not math.isfinite(value) else value

    columns = _columns(result)
    document = {"format": "jecga.run", "version": _JSON_VERSION, **result.info}
    document |= {"seeds": columns.pop("seed"), **columns, **_feasibility(result)}
    document |= {"best_solution": result.best_solution.tolist(), "linkage": result.linkage}
    if "variables" in result.info:
        document["best_variables"] = as_json(result.best_variables)
    if schedule is not None:
        document["schedule"] = [row._asdict() for row in schedule.units]
        document["loss"] = schedule.loss or 0.0
    return json.dumps(strict(document), allow_nan=False)
