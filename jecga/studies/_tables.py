"""The tables of a study's report."""

import contextlib
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from typing import Any, TypeAlias

import numpy as np

from jecga._checks import InputError
from jecga._result import PerRun, Result, errors_of, has_optimum, is_constrained, success_level
from jecga.plots._curves import five_numbers, quartiles
from jecga.studies import _statistics as statistics
from jecga.studies._latex import Best
from jecga.studies._report import Table
from jecga.studies._statistics import Comparison, Results

_ALPHA = 0.05
CELL = "problem", "D", "algorithm"  # the headings of a label
SIZES = "population", "evaluations"
_SPREAD = "best", "25%", "median", "75%", "worst", "mean", "std"

Cases: TypeAlias = Mapping[tuple[str, int], Mapping[str, Result]]  # by problem and D, then name
Rows: TypeAlias = Iterator[tuple[Any, ...]]


def overview(cases: Cases) -> Table:
    """Return the table of each algorithm's median final error on each problem, with totals."""
    from scipy.stats import rankdata  # slow to import

    rows, ranks, solved = [], [], Counter[str]()
    for (problem, dim), results in cases.items():
        row = [problem if all(map(has_optimum, results.values())) else f"{problem} (value)", dim]
        ranks.append(rankdata(np.median(statistics.ordinal_scores([*results.values()]), axis=1)))
        for (name, result), rank in zip(results.items(), ranks[-1], strict=True):
            text = _figure(quartiles(result, result.best_fitness)[2], result)
            if success_level(result) is not None:
                successes = np.isfinite(statistics.evaluations_to_success(result)).sum()
                solved[name] += successes
                text += f" ({successes})"
            row.append(Best(text) if rank == ranks[-1].min() and len(results) > 1 else text)
        rows.append(row)
    if solved:
        rows.append(["successful runs", "", *(solved[name] for name in results)])
    if len(results) > 1:
        rows.append(["mean rank", "", *(f"{rank:.2f}" for rank in np.mean(ranks, axis=0))])
    caption = (
        "The median final error, with the successful runs in brackets. The best is bold, and "
        "errors within the target tie. A problem with no known optimum shows its value."
    )
    return Table("Overview", caption, ["problem", "D", *results], rows, 2)


def cell_tables(results: Results) -> Iterator[Table]:
    """Yield the tables that describe each cell by itself: revisions, feasibility and CEC 2005's."""
    for title, caption, header, rows_of in _CELL_TABLES:
        rows = [[*label, *row] for label, result in results.items() for row in rows_of(result)]
        yield Table(title, caption, [*CELL, *header], rows, 3 + header.count("evaluations"))


def _revision_rows(result: Result) -> Rows:
    """Yield a row for each sequence of revisions that made runs, if the cell mixes revisions."""
    if np.ptp(np.concatenate(revisions := result.info["revisions"])):
        yield from Counter(" then ".join(map(str, own)) for own in sorted(revisions)).items()


def _feasibility_rows(result: Result) -> Rows:
    """Yield a row with the feasible runs and the violations, if the problem has constraints."""
    if is_constrained(result):
        violations = (f"{violation:.3g}" for violation in five_numbers(result.violation)[::2])
        yield f"{result.feasible.sum()} of {len(result.seeds)}", *violations


def _success_rows(result: Result) -> Rows:
    """Yield a row on the evaluations that runs took to reach the accuracy, if there is one."""
    if (level := success_level(result)) is not None:
        spent = statistics.evaluations_to_success(result)
        solved = np.isfinite(spent)
        mean, deviation = _moments(spent[solved])
        counts = *five_numbers(spent), mean, deviation, mean / solved.mean()
        yield f"{level:g}", f"{solved.mean():.0%}", *map(number, counts)


def _error_rows(result: Result) -> Rows:
    """Yield a row on the runs' errors after each of 1e3, 1e4, 1e5 and all evaluations."""
    spent, history = result.history
    for at, values in zip(spent, history.T, strict=True):
        if at in (1_000, 10_000, 100_000, spent[-1]):
            averaged = errors_of(result, values) if has_optimum(result) else values
            figures = *quartiles(result, values), *_moments(averaged)
            yield f"{at:,}", *(_figure(figure, result) for figure in figures)


_CELL_TABLES = (
    (
        "Mixed revisions",
        "These cells mix runs of different revisions of an algorithm, since the study was resumed "
        "with another release of jecga. For one revision alone, run it into a new folder.",
        ["revision", "runs"],
        _revision_rows,
    ),
    (
        "Feasibility",
        "Runs that met all constraints, and the violations of all runs. In the other tables a run "
        "that did not has no value, and ranks behind those that did, by its violation.",
        ["feasible", "least violation", "median", "worst"],
        _feasibility_rows,
    ),
    (
        "Success rate and success performance",
        "Evaluations to reach the accuracy; mean and std are of the successful runs. Success "
        "performance is that mean divided by the success rate.",
        ["accuracy", "rate", *_SPREAD, "performance"],
        _success_rows,
    ),
    (
        "Errors",
        "The error after so many evaluations, or the value if the optimum is unknown. A run that "
        "has ended keeps its final one.",
        ["evaluations", *_SPREAD],
        _error_rows,
    ),
)


def verdicts(comparisons: list[Comparison]) -> Table:
    """Return the table of the problems on which one algorithm beats, ties or trails another."""
    counts = defaultdict[Any, Any](lambda: (Counter(), Counter()))
    for first, second, t, chance, welch_p, rank_p in comparisons:
        by_welch, by_rank = counts[first.algorithm, second.algorithm]
        by_welch[welch_p < _ALPHA and np.sign(-t)] += 1
        by_rank[rank_p < _ALPHA and np.sign(chance - 0.5)] += 1
    rows = [[*pair, *(f"{n[1]} / {n[0]} / {n[-1]}" for n in counts[pair])] for pair in counts]
    caption = (
        "Problems on which A is better / not shown to differ / worse than B. Tests are two-sided "
        f"at {_ALPHA:.0%}, with Holm's correction over all {len(comparisons)} comparisons."
    )
    return Table("Pairwise tests", caption, ["A", "B", "Welch's t", "Mann-Whitney U"], rows, 2)


def tests(comparisons: list[Comparison]) -> Table:
    """Return the table of the statistics and corrected p-values of every comparison."""
    rows = [
        [
            *first,
            second.algorithm,
            number(t, ".2f"),
            f"{chance:.2f}",
            *(Best(f"{p:.2g}") if p < _ALPHA else number(p, ".2g") for p in p_values),
        ]
        for first, second, t, chance, *p_values in comparisons
    ]
    caption = "The p-values are corrected. A negative t, or a chance above 0.5, favours A."
    header = ["problem", "D", "A", "B", "t", "chance A wins", "Welch p", "rank p"]
    return Table("Every test", caption, header, rows, 4)


def provenance(results: Results) -> Table:
    """Return the table of each algorithm's settings, and the machines that computed its runs."""
    rows = dict.fromkeys(
        (
            label.algorithm,
            f"revision {result.info['revision']}; {assignments(result.info['settings'])}",
            f"{machine['device']}, {result.info['precision']}, {assignments(machine['versions'])}",
        )
        for label, result in results.items()
        for machine in result.info["computed_with"]
    )
    caption = (
        "No point is evaluated outside the bounds. On noisy problems, errors are those of the best "
        "samples, but the final error of auto is that of a mean of repeats."
    )
    return Table("Settings", caption, ["algorithm", "settings", "computed with"], list(rows))


def power_laws(series: Mapping[tuple[str, str], Any]) -> Table:
    """Return the table of how populations and evaluations grow with the dimension.

    For each problem and algorithm, `series` has rows of (D, population size, evaluations).
    """
    rows = []
    for names, points in series.items():
        with contextlib.suppress(InputError):  # too few points for a law
            dims, *columns = np.reshape(points, (-1, 3)).T
            laws = [statistics.fit_power_law(dims, column) for column in columns]
            rows.append(
                [*names, *(f"{w.exponent:.2f} ({w.low:.2f} to {w.high:.2f})" for w in laws)]
            )
    caption = "The exponent of the growth with D, and its 95% confidence interval."
    return Table("Power laws", caption, ["problem", "algorithm", *SIZES], rows, 2)


def assignments(values: Mapping[str, Any]) -> str:
    """Return a mapping as text in the form "a=1, b=2"."""
    return ", ".join(f"{name}={value}" for name, value in values.items())


def number(value: float, style: str = ",.0f") -> str:
    """Return a number as text in this format, by default a count's, or "-" if it is not finite."""
    return format(value, style) if np.isfinite(value) else "-"


def _figure(value: float, result: Result) -> str:
    """Return an error as text of 3 digits, or a value of 9 if the result has no optimum."""
    return number(value, ".3g" if has_optimum(result) else ".9g")


def _moments(values: PerRun) -> tuple[float, float]:
    """Return the mean and the standard deviation, each NaN if there are too few values."""
    unit = abs(values).max(initial=0) or 1  # squares of errors near 1e-200 would vanish
    with warnings.catch_warnings(action="ignore"):
        return values.mean(), unit * (values / unit).std(ddof=1)
