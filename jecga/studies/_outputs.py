"""What a finished study leaves for its reader: runs.csv, the report, tables and traces."""

import dataclasses
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jecga._result import History, Hits, Result, has_optimum, is_constrained, is_unsound
from jecga._store import files
from jecga.plots._curves import convergence_panels, curve_panels
from jecga.studies import _tables as tables
from jecga.studies._ioh import write_traces
from jecga.studies._plan import Label, Plan
from jecga.studies._report import Table, picture, write_report
from jecga.studies._sizing import Bisection
from jecga.studies._statistics import Results, compare

_EASIEST_TARGET = 100


def write_results(plan: Plan, results: Results, folder: Path) -> None:
    """Write runs.csv, the traces and the report of a study that compares algorithms."""
    columns = ["best_fitness", "error", "evaluations", "status"]
    if any(map(is_constrained, results.values())):
        columns += "feasible", "violation"
    if any(np.isfinite(result.standard_error).any() for result in results.values()):
        columns.append("standard_error")
    rows = [
        (*label, *run)
        for label, result in results.items()
        for run in zip(plan.seeds, *(getattr(result, c).tolist() for c in columns), strict=True)
    ]
    files.write_csv(folder / "runs.csv", [(*Label._fields, "seed", *columns), *rows])

    results = {label: _as_judged(result) for label, result in results.items()}
    write_traces(results, folder / "ioh")
    cases = defaultdict[Any, Any](dict)
    for (problem, dim, algorithm), result in results.items():
        cases[problem, dim][algorithm] = result
    comparisons, (mixed, *cell_tables) = compare(results), tables.cell_tables(results)
    parts: list[Table | str] = [
        f"Each cell has {len(plan.seeds)} runs, which runs.csv lists. A run whose status there "
        "says that it failed a check has no value here, and ranks last.",
        mixed,
        tables.overview(cases),
        picture(
            "Convergence",
            "The median of the best so far, with a band from the first to the third quartile.",
            convergence_panels({f"{name}, D = {dim}": own for (name, dim), own in cases.items()}),
        ),
        _targets_reached(results),
        tables.verdicts(comparisons),
        *cell_tables,
        tables.tests(comparisons),
        tables.provenance(results),
    ]
    write_report(folder, plan.title, parts)


def _as_judged(result: Result) -> Result:
    """Return the runs as a report counts them.

    Those that are infeasible or failed a check have no final value. Under noise, the papers'
    protocol judges their presets by the best samples, and not by the means of repeats.
    """
    (spent, history), (levels, hits), void = result.history, result.hits, is_unsound(result)
    by_samples = result.info.get("noise") and result.info["algorithm"] != "auto"
    final = history[:, -1] if by_samples else result.best_fitness
    return dataclasses.replace(
        result,
        best_fitness=np.where(void | ~result.feasible, np.nan, final),
        history=History(spent, np.where(void[:, None], np.nan, history)),
        hits=Hits(levels, np.where(void[:, None], np.inf, hits)),
    )


def _targets_reached(results: Results) -> str:
    """Return the report's picture of the ECDFs of the evaluations to each target error.

    Each dimension has a panel. It is "" if no problem has a known optimum.
    """
    spent = np.geomspace(1, max(result.info["budget"] for result in results.values()), 300)
    hits, curves = defaultdict[Any, Any](list), defaultdict[str, Any](dict)
    for (_, dim, algorithm), result in results.items():
        errors, evaluations = result.hits
        if has_optimum(result):
            counted = (errors <= _EASIEST_TARGET) & (errors >= (result.info["target"] or 0))
            hits[dim, algorithm].extend(evaluations[:, counted].flat)
    for (dim, algorithm), own in hits.items():
        share = np.sort(own).searchsorted(spent, "right") / max(len(own), 1)
        curves[f"D = {dim}"][algorithm] = spent, share, share, share
    caption = (
        "The share of all (run, target) pairs reached. The targets are errors from 100 down to "
        "1e-8, or to the study's own target, five to a decade."
    )
    axes = {"xscale": "log", "xlabel": "evaluations", "ylabel": "share", "ylim": (-0.02, 1.02)}
    return picture("Targets reached", caption, curve_panels(curves, **axes)) if curves else ""


def write_sizing(plan: Plan, found: Mapping[Label, list[Bisection]], folder: Path) -> None:
    """Write sizing.csv and the report of a study that sizes populations."""
    assert plan.sizing
    rows, sizes, series = [], [], defaultdict[Any, Any](list)
    for label, bisections in found.items():
        rows += [(*label, index, *own[:2]) for index, own in enumerate(bisections)]
        solved = [(label.dim, *own[:2]) for own in bisections if own.population_size]
        series[label.problem, label.algorithm] += solved
        means = map(tables.number, np.array(solved).mean(axis=0)[1:]) if solved else ["-", "-"]
        sizes.append([*label, *means, f"{len(solved)} of {len(bisections)}"])
    header = *Label._fields, "bisection", "population_size", "evaluations"
    files.write_csv(folder / "sizing.csv", [header, *rows])
    settings = tables.assignments(plan.sizing.settings())
    caption = f"Means of the bisections that found a size, with {settings}."
    table = Table("Population sizes", caption, [*tables.CELL, *tables.SIZES, "bisections"], sizes)
    write_report(folder, plan.title, [tables.power_laws(series), _growth(series), table])


def _growth(series: Mapping[tuple[str, str], list[tuple[int, int, float]]]) -> str:
    """Return the report's picture of the populations and evaluations against the dimension.

    `series` has those three of each bisection that found a size, by problem and algorithm.
    """
    curves = defaultdict[str, Any](dict)
    for (problem, algorithm), solved in series.items():
        dims = sorted({own[0] for own in solved})
        for column, name in enumerate(tables.SIZES * bool(solved), 1):
            values = [[own[column] for own in solved if own[0] == dim] for dim in dims]
            bands = np.transpose([np.quantile(own, [0, 0.5, 1]) for own in values])
            curves[f"{problem}: {name}"][algorithm] = dims, *bands
    caption = "The median of the bisections, with a band from the least to the greatest."
    axes = {"xscale": "log", "yscale": "log", "xlabel": "D"}
    return picture("Growth", caption, curve_panels(curves, **axes)) if curves else ""
