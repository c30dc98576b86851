"""Set the studies' results beside the papers' figures, in results.md.

python experiments/papers/summarize.py OUT_DIR    (the folder that reproduce.sh filled)
"""

import csv
import itertools
import sys
import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np
from scipy.stats import ttest_ind

import jecga
from jecga.studies import fit_power_law

# Chen & Chen 2010, Tables 2 and 3: mean values of the eight functions.
CHEN_MEANS = {
    "SoD-0.7": [2.84e-5, 8.46, 1.23e-3, 1.09e-2, 0.103, 1.24, 4.04, 1.55e-4],
    "fhh(bins=10)": [66.5, 30.5, 4.32, 1.59, 1.12, 4.82, 5.88, 59.7],
    "fhh(bins=15)": [6.44, 15.1, 1.84, 0.871, 0.367, 3.29, 4.38, 11.2],
    "fwh(bins=10)": [356, 16.7, 8.29, 4.51, 4.86, 27.8, 22.4, 409],
    "fwh(bins=15)": [58.1, 10.6, 4.53, 1.56, 2.61, 17.6, 15.6, 410],
    "SoD-0.45": [6.86e-8, 6.99, 2.47e-4, 1.24e-2, 9.35e-2, 1.32, 2.49, 1.27e-4],
    "fhh(bins=20)": [2.31, 11.3, 1.16, 0.593, 0.232, 2.19, 3.71, 3.94],
    "fhh(bins=25)": [1.33, 8.30, 1.23, 0.555, 0.199, 1.90, 2.71, 3.52],
    "fwh(bins=20)": [102, 11.1, 5.46, 1.94, 3.34, 37.2, 13.2, 94.5],
    "fwh(bins=25)": [54.2, 11.1, 4.35, 1.46, 1.89, 7.97, 6.50, 183],
}
# Median errors on CEC 2005: Tables 1 to 5 of 2006 at three checkpoints, and Table 4 of 2010.
CHEN_MEDIANS = {
    1_000: "2310 5760 4.13e7 8140 6860 1.08e8 1640 20.8 67.8 85.2 12 3.26e4 373 4.29 693 330 361 "
    "1120 1100 1120 1300 1010 1310 1190 1860",
    10_000: "0.242 58.1 1.01e6 74.9 42.2 406 1240 20.5 5.46 14.7 5.52 771 1.98 3.53 453 129 158 "
    "917 801 893 850 787 560 201 1750",
    100_000: "5.68e-13 1.08e-12 2.16e-12 5.98e-5 7.44e-4 3.99 0.273 20 1.42e-12 12.9 3.84 1.19e-11 "
    "0.431 3.07 428 123 129 908 800 888 500 759 560 200 1730",
    2010: "6.82e-13 1.02e-12 1.25e-12 2.33e-4 1.33e-3 1.24e-11 0.103 20 6.82e-13 7.96 2.21 "
    "1.76e-12 0.385 3.06 1.72e-12 110 125 800 800 800 800 740 971 200 440",
}
# Su & Yu, Tables II and III: wins of the first / of the second, for plain against ev, plain
# against dev, and ev against dev.
SU_YU_WINS = {
    "fhh(bins=18)": "4/20 4/20 0/12",
    "fhh(bins=25)": "4/20 2/21 1/9",
    "sod(gamma=0.7)": "3/11 4/11 2/3",
    "sod(gamma=0.45)": "1/23 1/23 2/4",
    "fhh": "3/18 2/20 0/6",
    "sod": "1/18 1/18 0/3",
}


def read(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def column(study, name):
    """{problem: {algorithm: values}}"""
    table = defaultdict(lambda: defaultdict(list))
    for row in read(study / "runs.csv"):
        table[row["problem"]][row["algorithm"]].append(
            row[name] if name == "status" else float(row[name])
        )
    return table


def is_better(first, second):
    """The papers' test: one-sided at 5%, uncorrected. Errors below 1e-12 are rounding."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        samples = np.maximum(first, 1e-12), np.maximum(second, 1e-12)
        return ttest_ind(*samples, equal_var=False, alternative="less").pvalue < 0.05


def discretizers(study):
    values = column(study, "best_fitness")
    yield "mean, ours (paper)", *values, "SoD is better on"
    for algorithm, published in CHEN_MEANS.items():
        if algorithm.startswith("SoD"):
            sod = algorithm
        means = (
            f"{np.mean(v[algorithm]):.3g} ({p:g})"
            for v, p in zip(values.values(), published, strict=True)
        )
        wins = sum(is_better(v[sod], v[algorithm]) for v in values.values())
        yield algorithm, *means, "" if algorithm == sod else f"{wins} of 8"


def cec2005(study):
    yield "median error", "1,000 (2006)", "10,000 (2006)", "100,000 (2006; 2010)", "successes"
    for number in range(1, 26):
        parts = [jecga.load(p) for p in study.glob(f"results/cec2005-f{number}-*/runs-*.npz")]
        errors = np.vstack([part.history.best_fitness - part.info["optimum"] for part in parts])
        paper = {at: medians.split()[number - 1] for at, medians in CHEN_MEDIANS.items()}
        paper[100_000] += f"; {paper.pop(2010)}"
        spent = parts[0].history.evaluations
        cells = (f"{np.median(errors[:, spent == at]):.3g} ({text})" for at, text in paper.items())
        yield f"F{number}", *cells, np.sum(errors[:, -1] <= parts[0].info["accuracy"])


def dispatch(study):
    yield "cost", "runs", "best", "mean", "worst"
    for problem, algorithms in column(study, "best_fitness").items():
        costs = algorithms["sod"]
        yield problem, len(costs), *(f"{f(costs):,.2f}" for f in (np.min, np.mean, np.max))


def exploration(study):
    statuses = column(study, "status")
    yield "success rate", *next(iter(statuses.values()))
    for problem, algorithms in statuses.items():
        yield problem, *(f"{runs.count('target') / len(runs):.0%}" for runs in algorithms.values())


def expected_values(study):
    errors = column(study, "error").values()
    yield "wins of the first / the second, ours (paper)", "plain / ev", "plain / dev", "ev / dev"
    for plain, published in SU_YU_WINS.items():
        if plain in next(iter(errors)):
            pairs = itertools.combinations([plain, f"ev-{plain}", f"dev-{plain}"], 2)
            wins = [
                [sum(is_better(e[a], e[b]) for e in errors) for a, b in (p, p[::-1])] for p in pairs
            ]
            yield (
                plain,
                *(f"{a}/{b} ({p})" for (a, b), p in zip(wins, published.split(), strict=True)),
            )


def sizing(study):
    rows, found = read(study / "sizing.csv"), defaultdict(list)
    dims = sorted({int(row["dim"]) for row in rows})
    for row in rows:
        figures = [float(row[name] or "nan") for name in ("dim", "population_size", "evaluations")]
        found[row["algorithm"]].append(figures)
    yield "population; evaluations", *(f"D = {dim}" for dim in dims), "exponents (95% intervals)"
    for algorithm, listed in found.items():
        points = np.array(listed)
        points = points[np.isfinite(points[:, 1])]
        at = [points[points[:, 0] == dim, 1:] for dim in dims]
        means = ["{:,.0f}; {:,.0f}".format(*p.mean(axis=0)) if len(p) else "fails" for p in at]
        fits = len(set(points[:, 0])) > 2
        laws = [fit_power_law(points[:, 0], points[:, i]) for i in (1, 2) if fits]
        yield (
            algorithm,
            *means,
            "; ".join("{:.1f} ({:.1f} to {:.1f})".format(*law[1:]) for law in laws),
        )


SUMMARIES = {
    "chen2010-discretizers": discretizers,
    "chen2010-cec2005": cec2005,
    "chen2010-dispatch": dispatch,
    "su-yu-exploration": exploration,
    "su-yu-cec2005-short": expected_values,
    "su-yu-cec2005-long": expected_values,
    **dict.fromkeys(["fossati-bins", "fossati-tournaments"], sizing),
    **dict.fromkeys(["lanzi-rdp", "lanzi-rdp.variants", "lanzi-sphere"], sizing),
}

if __name__ == "__main__":
    lines = ["# The papers' experiments", "", "Written by `experiments/papers/summarize.py`."]
    for name, summary in SUMMARIES.items():
        if (Path(sys.argv[1]) / name / "report.html").exists():
            header, *rows = summary(Path(sys.argv[1]) / name)
            table = header, ["---"] * len(header), *rows
            lines += ["", f"## {name}", "", *(f"| {' | '.join(map(str, row))} |" for row in table)]
    (Path(__file__).parent / "results.md").write_text("\n".join(lines) + "\n")
