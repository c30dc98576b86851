"""The result of `jecga run` as text, as JSON and as CSV."""

import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jecga._result import Result, is_constrained, naming_of
from jecga._store import files
from jecga._user.problem import Problem
from jecga._user.variables import as_json
from jecga.problems._dispatch.problem import Dispatch, UnitOutput

_SHOWN_VARIABLES = 12
_JSON_VERSION = 2


class Schedule(NamedTuple):
    """The best solution of a dispatch problem."""

    units: list[UnitOutput]
    loss: float | None  # in MW, if losses are modelled


def schedule_of(result: Result, problem: Problem) -> Schedule | None:
    """Return the best run's schedule, or None if the problem is not one of dispatch."""
    if not isinstance(problem, Dispatch):
        return None
    best = result.best_solution[result.best_run]
    return Schedule(problem.schedule(best), problem.losses and problem.loss(best))


def save(result: Result, schedule: Schedule | None, out: Path) -> None:
    """Write JSON, or CSV of the schedule or the runs, by the suffix; or else for `jecga.load`."""
    suffix = out.suffix.lower()
    if suffix == ".json":
        files.write_text(out, json_of(result, schedule))
    elif suffix != ".csv":
        result.save(out)
    elif schedule:
        # Negative, so that the column adds up to the demand.
        loss = [] if schedule.loss is None else [("loss", -schedule.loss, 0.0)]
        files.write_csv(out, [("unit", "output_mw", "cost"), *schedule.units, *loss])
    else:
        columns = {"seed": result.seeds.tolist()} | _columns(result, is_constrained(result))
        names, points = [f"x{i}" for i in range(result.info["dim"])], result.best_solution.tolist()
        if (naming := naming_of(result)) is not None:
            names = naming.names
            points = [as_json(naming.flat_values(x)) for x in result.best_solution]
        rows = (run + point for *run, point in zip(*columns.values(), points, strict=True))
        files.write_csv(out, [files.distinct(list(columns), names), *rows])


def text_of(result: Result, schedule: Schedule | None) -> str:
    """Return the result's summary, followed by the schedule or the best point."""
    lines = [result.summary()]
    if schedule:
        rows: list[Any] = [
            *schedule.units,
            ("total", *np.sum([row[1:] for row in schedule.units], axis=0)),
        ]
        width = max(len(row[0]) for row in rows)
        lines.append(f"\n{'unit':<{width}}  {'output (MW)':>14}  {'cost':>14}")
        lines += [f"{unit:<{width}}  {power:14.4f}  {cost:14.2f}" for unit, power, cost in rows]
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


def json_of(result: Result, schedule: Schedule | None) -> str:
    """Return the result as a strict JSON document, which has null for what is not finite."""
    document = {
        "format": "jecga.run",
        "version": _JSON_VERSION,
        **result.info,
        "seeds": result.seeds.tolist(),
        **_columns(result, True),
        "best_solution": result.best_solution.tolist(),
        "linkage": result.linkage,
    }
    if "variables" in result.info:
        document["best_variables"] = as_json(result.best_variables)
    if schedule:
        document["schedule"] = [row._asdict() for row in schedule.units]
        document["loss"] = schedule.loss or 0.0
    return json.dumps(json.loads(json.dumps(document), parse_constant=lambda _: None))


def _columns(result: Result, with_feasibility: bool) -> dict[str, list[Any]]:
    """Return the result's fields that have one value for each run, as lists by name."""
    names = ["best_fitness", "error", "evaluations", "status"]
    if not np.isnan(result.standard_error).all():
        names.append("standard_error")
    if with_feasibility:
        names += "feasible", "violation"
    return {name: getattr(result, name).tolist() for name in names}
