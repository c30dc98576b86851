"""Statistics, tables, traces, pictures and population sizing."""

import csv
import dataclasses
import html
import re
import shutil
import subprocess
import warnings

import iohinspector
import numpy as np
import pytest
import scipy.stats
from scipy import stats

import jecga
from jecga import plots, problems
from jecga.plots._canvas import render
from jecga.studies import _sizing, _statistics, _tables, bisect_population, fit_power_law, run_study
from jecga.studies._latex import Best, longtables
from jecga.studies._plan import Label
from jecga.studies._report import Table
from jecga.studies._statistics import welch

NAME = "=<b>$\\x$_1|&"


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    algorithms = ["sod", {"name": "sod", "label": NAME, "polish_share": 0, "tournament_size": 8}]
    plan = {"title": NAME, "problems": "sphere", "dims": 2, "algorithms": algorithms, "seeds": 9}
    return folder, run_study(plan | {"budget": 1500, "target": 1e-6}, folder)


def test_names_stay_text_everywhere(study):
    folder, _ = study
    page = (folder / "report.html").read_text()
    assert NAME not in page
    assert f"<h1>{html.escape(NAME)}</h1>" in page
    assert f"<td>{html.escape(NAME)}</td>" in page
    assert all(source.startswith("data:") for source in re.findall('(?:src|href)="(.*?)"', page))
    assert list(csv.reader((folder / "runs.csv").read_text().splitlines()))[-1][2] == f"'{NAME}"
    assert r"=\<b\>\$\\x\$\_1\|\&" in (folder / "tables.md").read_text()
    assert (
        r"=\ensuremath{<}b\ensuremath{>}\${\textbackslash}x\$\_1\textbar{}\&"
        in (folder / "tables.tex").read_text()
    )


def test_the_tables_hold_the_results(study):
    folder, results = study
    result, lines = results["sphere", 2, "sod"], (folder / "tables.md").read_text().split("\n")
    errors = np.sort(result.history.best_fitness[:, result.history.evaluations == 1000].ravel())
    figures = *errors[::2], errors.mean(), errors.std(ddof=1)
    assert f"| sphere | 2 | sod | 1,000 | {' | '.join(f'{x:.3g}' for x in figures)} |" in lines
    assert (result.status == "target").all()
    row = next(line for line in lines if line.startswith("| sphere | 2 | sod | 1e-06"))
    assert "| 1e-06 | 100% |" in row
    assert row.endswith(f"| {result.evaluations.mean():,.0f} |")
    assert any(line.startswith("| sod | =") and line.endswith("| 1 / 0 / 0 |") for line in lines)


def run_file(folder, code, **keys):
    (folder / "own.py").write_text(f"import jecga, numpy as np\n{code}")
    algorithm = {"name": "fwh", "population_size": 60, "local_search": "none"}
    plan = {"problems": [str(folder / "own.py")], "algorithms": [algorithm]} | keys
    (found,) = run_study(plan, folder).values()
    return found, (folder / "tables.md").read_text()


NOISY = """random = np.random.default_rng(0)
objective = lambda x: 1 + random.uniform(-1, 1)
problem = jecga.Problem.from_python(objective, -1, 1, dim=2, optimum=0, noise=True)
"""


def test_a_paper_s_noisy_runs_are_judged_by_their_samples(tmp_path, quick_compile):
    result, tables = run_file(tmp_path, NOISY, seeds=5, budget=600, target=0.03)
    assert (result.status == "sample_target").all()
    assert f" | 2 | {np.median(result.history.best_fitness[:, -1]):.3g} (5) |" in tables
    rows = csv.DictReader((tmp_path / "runs.csv").read_text().splitlines())
    assert [float(row["best_fitness"]) for row in rows] == result.best_fitness.tolist()


def test_a_noisy_sample_at_the_target_is_a_success_in_sizing(tmp_path, quick_compile):
    sizing = {"lower": 20, "upper": 22, "runs": 4, "bisections": 1}
    (bisection,), _ = run_file(tmp_path, NOISY, target=0.03, sizing=sizing)
    assert bisection.population_size is not None


def test_a_value_that_did_not_repeat_is_in_no_table(tmp_path, quick_compile):
    code = """import itertools
calls = itertools.count()
objective = lambda x: -12345 if next(calls) == 400 else x @ x
problem = jecga.Problem.from_python(objective, -1, 1, dim=2)
"""
    result, tables = run_file(tmp_path, code, seeds=1, budget=600)
    assert result.status.tolist() == ["unrepeatable"]
    traces = "".join(path.read_text() for path in tmp_path.glob("ioh/*/*/*.dat"))
    assert "-12345" not in tables + traces
    assert "(value) | 2 | - |" in tables


def test_iohinspector_opens_the_traces(study):
    folder, results = study
    manager = iohinspector.DataManager()
    manager.add_folder(str(folder / "ioh"))
    assert {algorithm.name for algorithm in manager.algorithms} == {"sod", NAME}
    traces = manager.select(algorithms=["sod"]).load(monotonic=True, include_meta_data=False)
    finals = [run["raw_y"].min() for run in traces.sort("run_id").partition_by("run_id")]
    np.testing.assert_allclose(finals, results["sphere", 2, "sod"].error)


def test_holm_by_hand():
    corrected = _statistics.holm(np.array([0.04, np.nan, 0.01, 0.03]))
    np.testing.assert_allclose(corrected, [0.06, np.nan, 0.03, 0.06])


@pytest.mark.parametrize(
    ("spent", "row"),
    [
        ([100, 300] + [np.inf] * 2, "50% | 100 | 200 | - | - | - | 200 | 141 | 400"),
        ([np.inf] * 4, "0%" + " | -" * 8),
    ],
)
def test_success_performance_by_hand(study, spent, row):
    label, base = next(iter(study[1].items()))
    hits = base.hits._replace(errors=np.array([1e-6]), evaluations=np.c_[spent])
    tables = _tables.cell_tables({label: dataclasses.replace(base, hits=hits)})
    assert f"| sod | 1e-06 | {row} |" in "".join(map(str, tables))


def test_comparisons_respect_maximizing(study):
    base = next(iter(study[1].values()))
    info = base.info | {"maximize": True, "optimum": None}
    samples = {"high": np.arange(9.0) + 20, "low": np.arange(9.0) * 2}
    (row,) = _statistics.compare(
        {
            Label("p", 2, n): dataclasses.replace(base, best_fitness=x, info=info)
            for n, x in samples.items()
        }
    )
    assert (row.t < 0, row.chance_better) == (True, 1)
    assert row.welch_p == pytest.approx(stats.ttest_ind(*samples.values(), equal_var=False).pvalue)


def test_a_table_by_hand():
    table = Table("T", "C", ["name", "x"], [["[a]", "1"]], 1)
    assert str(table).endswith("| name | x |\n| --- | ---: |\n| \\[a\\] | 1 |\n")
    assert "{[a]} & {1} \\\\" in longtables(*table)


def test_power_law_intervals_cover_the_truth():
    random, x = np.random.default_rng(0), np.repeat([10, 20, 40, 80], 2)
    laws = [fit_power_law(x, 3 * x**1.7 * random.lognormal(0, 0.1, 8)) for _ in range(1000)]
    assert np.mean([law.low < 1.7 < law.high for law in laws]) == pytest.approx(0.95, abs=0.02)
    assert fit_power_law(x, 3 * x**1.7)[:2] == pytest.approx((3, 1.7))


@pytest.mark.parametrize("needed", [21, 333, 4000, 4001])
def test_bisection_brackets_a_sharp_threshold(monkeypatch, needed):
    def outcome(builder):
        size = builder.job.algorithm.settings()["population_size"]
        return 10.0 * size if size >= needed else None

    monkeypatch.setattr(_sizing, "_mean_evaluations", outcome)
    for size, evaluations, _ in bisect_population(problems.rdp(4), bisections=5):
        if needed > 4000:
            assert size is None
        else:
            assert needed <= size <= 1.1 * needed
            assert evaluations == 10 * size


def test_a_sizing_study_compiles_once_for_all_its_sizes(tmp_path, compiled, quick_compile):
    plan = {"problems": "rdp", "dims": [2, 4], "algorithms": "simple"}
    plan["sizing"] = {"upper": 1000, "lower": 260, "runs": 10, "bisections": 2}
    found = run_study(plan, tmp_path)
    assert compiled.count("jit(jecga_advance)") == 2  # one for each dimension
    assert len({size for runs in found.values() for run in runs for size, _ in run.trials}) > 8
    assert len((tmp_path / "sizing.csv").read_text().splitlines()) == 5
    page = (tmp_path / "report.html").read_text()
    assert "Power laws" in page and "Growth" in page and "<img" in page
    again = run_study(plan, tmp_path)
    assert [b[:2] for b in again["rdp", 4, "simple"]] == [b[:2] for b in found["rdp", 4, "simple"]]


def test_the_overview_ends_with_totals_and_mean_ranks(study):
    lines = (study[0] / "tables.md").read_text().splitlines()

    def row(name):
        (line,) = (line for line in lines if line.startswith(f"| {name} "))
        return [float(cell) for cell in line.split("|")[3:-1]]

    assert row("successful runs") == [np.sum(own.error <= 1e-6) for own in study[1].values()]
    first, second = (np.median(own.error).clip(1e-6) for own in study[1].values())
    assert row("mean rank")[0] == 1.5 + np.sign(first - second) / 2


def test_pictures_show_the_data(study):
    result = study[1]["sphere", 2, "sod"]
    (curve,) = plots.convergence(result).axes[0].lines
    assert curve.get_ydata()[-1] == max(np.median(result.error), 1e-8)
    counts = np.array([[[8, 2], [2, 8]]] * 9)
    image = plots.linkage(dataclasses.replace(result, _links=counts)).axes[0].images[0]
    assert image.get_array()[0, 1] == 0.25


def test_a_picture_without_values_is_empty(study):
    result = study[1]["sphere", 2, "sod"]
    failed = dataclasses.replace(result, status=np.full(9, "unrepeatable"))
    with warnings.catch_warnings(action="error"):
        render(figure := plots.convergence(failed), "svg")
    assert np.isnan(figure.axes[0].lines[0].get_ydata()).all()


def test_the_band_of_a_straight_line_is_that_of_its_covariance():
    x = np.linspace(1, 2, 9)
    y = 3 * x - 1 + np.random.default_rng(0).normal(0, 0.1, 9)
    found = jecga.fit(lambda x, a, b, c: a * x + b + c, x, y, [(-9, 4), (-3, 9), (1, 1)])
    at, edge = plots.fit(found).axes[0].collections[-1].get_paths()[0].vertices.T
    rows = np.c_[at, np.ones_like(at)]
    deviation = np.sqrt(np.sum(rows @ found.covariance[:2, :2] * rows, axis=1))
    np.testing.assert_allclose(abs(edge - found.predict(at)), deviation, rtol=1e-6)


def test_the_split_grid_closes_in_on_the_optimum(quick_compile):
    early, late = plots.splits(jecga.problems.get("sphere", 2), [1, 20]).axes
    for axes, reach in ((early, 100), (late, 1)):
        points = axes.lines[-1].get_xydata()
        cells = [cell.get_bbox() for cell in axes.patches]
        assert all(any(cell.padded(1e-12).contains(*point) for cell in cells) for point in points)
        assert reach / 1e9 < abs(points).max() < reach


@pytest.mark.parametrize("scale", [1, 1e-100, 1e-250, 1e200])
def test_welchs_test_at_any_scale(scale):
    a, b = np.array([1.0, 2, 4, 5]), np.array([4.0, 6, 9])
    expected = scipy.stats.ttest_ind(a, b, equal_var=False)
    assert welch(scale * a, scale * b) == pytest.approx((expected.statistic, expected.pvalue))
    assert np.isnan(welch(np.full(5, 0.1 * scale), np.full(5, 0.3 * scale))).all()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_pdflatex_sets_the_tables_within_the_page(study, tmp_path):
    names = [
        f"sod(\u03b3=0.{n}, population_size=1000) \u0416 caf\xe9 \u0394\xb2" for n in range(12)
    ]
    rows = [["W" * 60, "10", *[Best("1.23e-100 (25)")] * 12]] * 3
    wide = longtables("Overview", "Many algorithms.", ["problem", "D", *names], rows, 2)
    characters = [[chr(code), 1] for code in (*range(0x500), *range(0x2000, 0x2300))]
    (tmp_path / "paper.tex").write_text(
        r"\documentclass{article}\usepackage{booktabs,longtable}\begin{document}"
        + (study[0] / "tables.tex").read_text()
        + wide
        + longtables("Any name", "", ["character", "n"], characters, 1)
        + r"\end{document}"
    )
    command = "pdflatex", "-interaction=nonstopmode", "paper.tex"
    log = subprocess.run(command, cwd=tmp_path, capture_output=True, errors="replace")
    assert log.returncode == 0, log.stdout
    assert "Overfull" not in log.stdout
    assert r"\gamma" in wide
