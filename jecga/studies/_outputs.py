"""What a finished study leaves for its reader: runs.csv, report.html, tables and traces."""

import base64
import dataclasses
import html
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from jecga._result import History, Hits, Result, as_sampled, is_constrained, is_unsound, linkage_of
from jecga._store import files
from jecga.plots import _curves
from jecga.plots._canvas import render
from jecga.studies import _tables as tables
from jecga.studies._ioh import write_traces
from jecga.studies._markup import Table
from jecga.studies._plan import Label, Plan
from jecga.studies._sizing import Bisection
from jecga.studies._sizing_tables import growth, power_laws, sizes
from jecga.studies._statistics import compare

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2330; background: #fff;
  max-width: 68rem; margin: 2rem auto; padding: 0 1rem }
h2 { margin: 2.2rem 0 0; font-size: 1.25rem } p { margin: .4rem 0 .7rem; color: #4a5363 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: 14px }
th { border-bottom: 2px solid #1c2330; vertical-align: bottom } td { vertical-align: top }
th, td { padding: .25rem .6rem } tbody tr:nth-child(even) { background: #f2f4f8 }
.name { text-align: left } .figure { text-align: right } td.figure { white-space: nowrap }
.wide { overflow-x: auto } img { max-width: 100% } summary { cursor: pointer; margin: .5rem 0 }
"""


def write_results(plan: Plan, results: Mapping[Label, Result], folder: Path) -> None:
    columns: tuple[str, ...] = "seeds", "best_fitness", "error", "evaluations", "status"
    columns += ("feasible", "violation") * any(map(is_constrained, results.values()))
    repeated = (not np.isnan(result.standard_error).all() for result in results.values())
    columns += ("standard_error",) * any(repeated)
    rows = [
        (label.problem, label.dim, label.algorithm, *run)
        for label, result in results.items()
        for run in zip(*(getattr(result, column).tolist() for column in columns), strict=True)
    ]
    header = "problem", "dim", "algorithm", "seed", *columns[1:]
    files.write_csv(folder / "runs.csv", [header, *rows])
    results = {label: _as_judged(result) for label, result in results.items()}
    write_traces(results, folder / "ioh")

    report = _Report(plan.title)
    algorithms = tables.distinct(label.algorithm for label in results)
    cases = {
        (problem, dim): {name: results[Label(problem, dim, name)] for name in algorithms}
        for problem, dim in tables.distinct(label[:2] for label in results)
    }
    counts = {"problem": len(cases), "algorithm": len(algorithms), "seed": len(plan.seeds)}
    factors = " \N{MULTIPLICATION SIGN} ".join(f"{n} {s}{'s' * (n > 1)}" for s, n in counts.items())
    report.note(f"{factors}. Each run has a row in runs.csv.")
    if unsound := sum(is_unsound(result).sum() for result in results.values()):
        report.note(f"{unsound} runs failed a check, as their status there says, and rank last.")
    report.table(tables.mixed_revisions(results))
    report.table(tables.overview(results))
    report.table(tables.feasibility(results))
    panels = {f"{problem}, D = {dim}": batches for (problem, dim), batches in cases.items()}
    report.figure(
        "Convergence",
        "The median of the best so far, with a band from the first to the third quartile.",
        _curves.convergence_panels(panels),
    )
    if measured := {label: r for label, r in results.items() if r.info["optimum"] is not None}:
        report.figure(
            "Targets reached",
            "The share of all (run, target) pairs reached. The targets are errors from 100 down to "
            "1e-8, or to the study's own target, five to a decade.",
            _curves.target_panels(measured),
        )
    report.table(tables.successes(results))
    comparisons = compare(results)
    report.table(tables.verdicts(comparisons))
    report.table(tables.tests(comparisons), folded=True)
    report.heading("Errors at the checkpoints")
    for algorithm in algorithms:
        report.table(tables.checkpoints(results, algorithm), folded=True)
    report.table(tables.provenance(results))
    report.write(folder)


def _as_judged(result: Result) -> Result:
    """Return the runs as a report counts them: those that failed a check have no values."""
    result, void = as_sampled(result), is_unsound(result)
    (spent, history), (levels, hits) = result.history, result.hits
    return dataclasses.replace(
        result,
        best_fitness=np.where(void, np.nan, result.best_fitness),
        history=History(spent, np.where(void[:, None], np.nan, history)),
        hits=Hits(levels, np.where(void[:, None], np.inf, hits)),
        linkage_counts=linkage_of(result),
    )


def write_sizing(plan: Plan, found: Mapping[Label, list[Bisection]], folder: Path) -> None:
    assert plan.sizing is not None
    rows = [
        (*label, index, *bisection[:2])
        for label, bisections in found.items()
        for index, bisection in enumerate(bisections)
    ]
    header = *Label._fields, "bisection", "population_size", "evaluations"
    files.write_csv(folder / "sizing.csv", [header, *rows])
    report = _Report(plan.title)
    report.note(", ".join(f"{name} = {value}" for name, value in plan.sizing.settings().items()))
    report.table(power_laws(found))
    if series := growth(found):
        report.figure("Growth", "Each dot is one bisection.", _curves.growth_panels(series))
    report.table(sizes(found))
    report.write(folder)


class _Report:
    def __init__(self, title: str) -> None:
        self.title = html.escape(title)
        self.blocks: list[str] = []
        self.tables: list[Table] = []

    def heading(self, text: str) -> None:
        self.blocks.append(f"<h2>{html.escape(text)}</h2>")

    def note(self, text: str) -> None:
        self.blocks.append(f"<p>{html.escape(text)}</p>")

    def table(self, table: Table, folded: bool = False) -> None:
        if not table.rows:
            return
        self.tables.append(table)
        if folded:
            summary = f"<summary>{html.escape(table.title)}</summary>"
            self.blocks.append(f"<details>{summary}{table.html()}</details>")
        else:
            self.heading(table.title)
            self.blocks.append(table.html())

    def figure(self, title: str, caption: str, figure: Figure) -> None:
        self.heading(title)
        self.note(caption)
        image = base64.b64encode(render(figure, "svg")).decode()
        self.blocks.append(f'<img alt="{title}" src="data:image/svg+xml;base64,{image}">')

    def write(self, folder: Path) -> None:
        files.write_text(folder / "tables.md", "\n".join(t.markdown() for t in self.tables))
        files.write_text(folder / "tables.tex", "\n".join(t.latex() for t in self.tables))
        head = (
            '<!doctype html><html lang="en"><meta charset="utf-8">'
            '<meta name="viewport" content="width=device-width, initial-scale=1">'
            f"<title>{self.title}</title><style>{_STYLE}</style><h1>{self.title}</h1>"
        )
        files.write_text(folder / "report.html", "\n".join([head, *self.blocks, "</html>\n"]))
