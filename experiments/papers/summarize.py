"""Set the studies' results beside the papers' figures, in results.md and docs/sizing.png.

    python experiments/papers/summarize.py OUT_DIR

OUT_DIR is the folder that reproduce.sh filled. A study that it lacks keeps its section.
"""

import itertools
import re
import sys
import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np
import sizing
from scipy.stats import norm, ttest_ind

import jecga

HERE = Path(__file__).parent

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


def column(study, name):
    """{problem: {algorithm: values}}"""
    table = defaultdict(lambda: defaultdict(list))
    for row in sizing.read(study / "runs.csv"):
        table[row["problem"]][row["algorithm"]].append(
            row[name] if name == "status" else float(row[name])
        )
    return table


def welch(first, second):
    """The papers' test: one-sided, uncorrected. Errors below 1e-12 are rounding."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        samples = np.maximum(first, 1e-12), np.maximum(second, 1e-12)
        return ttest_ind(*samples, equal_var=False, alternative="less")


def is_better(first, second):
    return welch(first, second).pvalue < 0.05


def chance_to_be_better(first, second, runs=250):
    """Once there are so many runs. The true difference is taken as normal around the one seen."""
    more, t = runs / len(first), welch(first, second).statistic
    if more <= 1 or np.isnan(t):
        return is_better(first, second)
    return norm.cdf((-t * more**0.5 - norm.ppf(0.95)) / (more - 1) ** 0.5)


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


def histories(study):
    """{algorithm: {function: (evaluations, errors of each run, accuracy)}}"""
    parts = defaultdict(lambda: defaultdict(list))
    for part in map(jecga.load, study.glob("results/*/runs-*.npz")):
        problem, _, algorithm = part.info["study"]["label"]
        parts[algorithm][int(problem.rpartition("f")[2])].append(part)
    return {
        algorithm: {
            number: (
                own[0].history.evaluations,
                np.vstack([part.history.best_fitness - part.info["optimum"] for part in own]),
                own[0].info["accuracy"],
            )
            for number, own in sorted(functions.items())
        }
        for algorithm, functions in sorted(parts.items())
    }


def cec2005(study):
    yield "median error", "1,000 (2006)", "10,000 (2006)", "100,000 (2006; 2010)", "successes"
    for number, (spent, errors, accuracy) in histories(study)["sod"].items():
        paper = {at: medians.split()[number - 1] for at, medians in CHEN_MEDIANS.items()}
        paper[100_000] += f"; {paper.pop(2010)}"
        cells = (f"{np.median(errors[:, spent == at]):.3g} ({text})" for at, text in paper.items())
        yield f"F{number}", *cells, np.sum(errors[:, -1] <= accuracy)


def readings(study):
    found = histories(study)
    yield "median; least error (successes)", *(f"F{n}" for n in next(iter(found.values())))
    for algorithm, functions in found.items():
        cells = (
            f"{np.median(e[:, -1]):.3g}; {e[:, -1].min():.3g} ({np.sum(e[:, -1] <= accuracy)})"
            for _, e, accuracy in functions.values()
        )
        yield algorithm, *cells


def fit_to_the_tables(study):
    """Medians below a function's accuracy level count as that level."""
    tables = {"10,000 (2006)": 10_000, "100,000 (2006)": 100_000, "100,000 (2010)": 2010}
    yield "medians within a factor of 2, of 25; and those that are not", *tables
    for algorithm, functions in histories(study).items():
        cells = []
        for table in tables.values():
            at, far = 100_000 if table == 2010 else table, []
            for number, (spent, errors, accuracy) in functions.items():
                medians = np.median(errors[:, spent == at]), CHEN_MEDIANS[table].split()[number - 1]
                ours, theirs = (max(float(median), accuracy) for median in medians)
                far += [f"F{number}"] * int(not 0.5 <= ours / theirs <= 2)
            cells.append(f"{len(functions) - len(far)}; {' '.join(far)}")
        yield algorithm, *cells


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
    # The protocol judges a noisy function by its best sample, with which a history ends.
    finals = defaultdict(dict)
    for algorithm, functions in histories(study).items():
        for number, (_, history, _) in functions.items():
            finals[number][algorithm] = history[:, -1].clip(0)
    errors = finals.values()

    def wins(pair, judge):
        return "/".join(
            f"{sum(judge(e[a], e[b]) for e in errors):.0f}" for a, b in (pair, pair[::-1])
        )

    heading = "wins of the first / the second: ours, expected with 250 runs (paper)"
    yield heading, "plain / ev", "plain / dev", "ev / dev"
    for plain, published in SU_YU_WINS.items():
        if plain in next(iter(errors)):
            pairs = itertools.combinations([plain, f"ev-{plain}", f"dev-{plain}"], 2)
            cells = (
                f"{wins(pair, is_better)}, {wins(pair, chance_to_be_better)} ({theirs})"
                for pair, theirs in zip(pairs, published.split(), strict=True)
            )
            yield plain, *cells


SUMMARIES = {
    "chen2010-discretizers": discretizers,
    "chen2010-cec2005": cec2005,
    "chen2010-readings": readings,
    "chen2010-readings.suite": fit_to_the_tables,
    "chen2010-dispatch": dispatch,
    "su-yu-exploration": exploration,
    "su-yu-exploration.no-elites": exploration,
    "su-yu-cec2005-short": expected_values,
    "su-yu-cec2005-long": expected_values,
    **dict.fromkeys(sizing.PANELS, sizing.table),
}

if __name__ == "__main__":
    out, page = Path(sys.argv[1]), HERE / "results.md"
    sections = dict(re.findall(r"(?m)^## (\S+)\n\n((?:\|.*\n)+)", page.read_text()))
    sizing.collect(out)
    for name, summary in SUMMARIES.items():
        if (out / name / "runs.csv").exists() or sizing.bisections(name):
            header, *rows = summary(out / name)
            table = header, ["---"] * len(header), *rows
            sections[name] = "".join(f"| {' | '.join(map(str, row))} |\n" for row in table)
    parts = [f"## {name}\n\n{sections[name]}" for name in SUMMARIES if name in sections]
    title = "# The papers' experiments\n\nWritten by `experiments/papers/summarize.py`.\n"
    page.write_text("\n".join([title, *parts]))
    sizing.picture().savefig(HERE.parent.parent / "docs" / "sizing.png", dpi=80)
