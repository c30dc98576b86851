"""Small budgets on mixed spaces: `auto` beside Optuna's TPE and random search.

    python experiments/untidy/mixed.py --runs 15
    python experiments/untidy/mixed.py boosting --runs 10

It prints the median of the best values after each budget. Two problems tune real models of
scikit-learn on data sets that come with it.
"""

import argparse
import functools
import os
import warnings

os.environ.setdefault("OMP_NUM_THREADS", "1")

import numpy as np
import optuna
from sklearn import datasets, ensemble, exceptions, metrics, model_selection, svm

import jecga
from jecga import Choice, Integer, Real


def network(p):
    """Shaped like the loss of a small neural network."""
    best_rate = {"sgd": -1.2, "adam": -3.0, "rmsprop": -3.4}[p["optimizer"]] - 0.1 * p["layers"]
    loss = 0.5 * (np.log10(p["rate"]) - best_rate) ** 2 + 0.1 * (p["layers"] - 3) ** 2
    loss += 0.15 * np.log2(p["width"] / 96) ** 2 + 4 * (p["dropout"] - 0.2) ** 2
    return loss + {"sgd": 0.3, "adam": 0, "rmsprop": 0.1}[p["optimizer"]]


def beam(p):
    """The mass of a hollow beam of a catalogue material, with a penalty for stress and sag."""
    density, stiffness, strength = {
        "steel": (7.8, 200, 350),
        "aluminium": (2.7, 70, 200),
        "titanium": (4.5, 110, 800),
        "brass": (8.5, 100, 250),
    }[p["material"]]
    width, height, wall = p["width"], p["height"], p["wall"]
    inside = max(width - 2 * wall, 0), max(height - 2 * wall, 0)
    moment = (width * height**3 - inside[0] * inside[1] ** 3) / 12
    span = 4000 / (1 + p["supports"])
    excess = 500 * span * height / moment / strength, 0.2 * span**3 / (stiffness * moment) / 5
    mass = 4e-3 * density * (width * height - inside[0] * inside[1]) + 0.8 * p["supports"]
    return np.log(mass) + 3 * sum(max(np.log(ratio), 0) for ratio in excess)


def ripples(p):
    """Several basins, whose places depend on two choices."""
    x = np.array([p["x"], p["y"], p["z"], p["n"] / 4])
    shift = np.cos(np.arange(4) + 2 * p["first"]) + 0.5 * np.sin(np.arange(4) * p["second"])
    z = x - shift
    offset = (3 * p["first"] + 2) % 5 * 0.4 + (p["second"] + 1) % 3 * 0.5
    return np.sum(z**2 + 0.8 * (1 - np.cos(3 * z))) + offset


@functools.cache
def _split(load):
    return model_selection.train_test_split(*load(return_X_y=True), train_size=0.4, random_state=0)


def boosting(p):
    x, x_test, y, y_test = _split(datasets.load_diabetes)
    model = ensemble.GradientBoostingRegressor(**p, random_state=0).fit(x, y)
    return metrics.root_mean_squared_error(y_test, model.predict(x_test))


def support_vectors(p):
    x, x_test, y, y_test = _split(datasets.load_diabetes)
    with warnings.catch_warnings(action="ignore", category=exceptions.ConvergenceWarning):
        model = svm.SVR(**p, max_iter=5000).fit(20 * x, y)
    return np.log(metrics.root_mean_squared_error(y_test, model.predict(20 * x_test)))


PROBLEMS = {
    network: {
        "rate": Real(1e-6, 1, log=True),
        "layers": Integer(1, 8),
        "width": Integer(8, 1024, log=True),
        "dropout": Real(0, 0.8),
        "optimizer": Choice(["sgd", "adam", "rmsprop"]),
    },
    beam: {
        "material": Choice(["steel", "aluminium", "titanium", "brass"]),
        "width": Real(10, 150),
        "height": Real(10, 250),
        "wall": Integer(1, 12),
        "supports": Integer(0, 6),
    },
    ripples: dict.fromkeys("xyz", Real(-4, 4))
    | {"n": Integer(-16, 16), "first": Choice([0, 1, 2, 3, 4]), "second": Choice([0, 1, 2])},
    boosting: {
        "n_estimators": Integer(5, 60, log=True),
        "learning_rate": Real(1e-3, 1, log=True),
        "max_depth": Integer(1, 8),
        "min_samples_leaf": Integer(1, 60, log=True),
        "subsample": Real(0.2, 1),
        "max_features": Real(0.1, 1),
        "loss": Choice(["squared_error", "absolute_error"]),
    },
    support_vectors: {
        "kernel": Choice(["rbf", "poly", "sigmoid"]),
        "C": Real(1e-2, 1e4, log=True),
        "gamma": Real(1e-5, 10, log=True),
        "epsilon": Real(0.1, 100, log=True),
        "degree": Integer(1, 5),
        "coef0": Real(-1, 2),
    },
}


def ours(function, seeds, budget):
    problem = jecga.Problem.from_python(function, variables=PROBLEMS[function])
    return jecga.run_batch(problem, seeds, budget=budget, progress=False).best_fitness


def suggested(trial, name, variable):
    if isinstance(variable, Choice):
        return trial.suggest_categorical(name, variable.items)
    suggest = trial.suggest_int if isinstance(variable, Integer) else trial.suggest_float
    return suggest(name, variable.lower, variable.upper, log=variable.log)


def by_optuna(function, sampler, budget):
    """The best value after each evaluation."""
    study, variables = optuna.create_study(sampler=sampler), PROBLEMS[function].items()
    study.optimize(
        lambda trial: function({name: suggested(trial, name, kind) for name, kind in variables}),
        budget,
    )
    return np.minimum.accumulate([trial.value for trial in study.trials])


if __name__ == "__main__":
    by_name = {function.__name__: function for function in PROBLEMS}
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("problems", nargs="*", default=list(by_name))
    parser.add_argument("--runs", type=int, default=15)
    parser.add_argument("--budgets", type=int, nargs="+", default=[50, 100, 200])
    arguments = parser.parse_args()
    seeds, longest = range(arguments.runs), max(arguments.budgets)
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    print("| | budget | auto | TPE | random |")
    for function in map(by_name.__getitem__, arguments.problems):
        samplers = optuna.samplers.TPESampler, optuna.samplers.RandomSampler
        peers = [[by_optuna(function, own(seed=s), longest) for s in seeds] for own in samplers]
        for budget in arguments.budgets:
            columns = ours(function, seeds, budget), *np.array(peers)[..., budget - 1]
            medians = (f"{np.median(column):.4g}" for column in columns)
            print("", function.__name__, budget, *medians, "", sep=" | ", flush=True)
