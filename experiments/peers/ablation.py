"""What `auto` loses without each of its arms and ingredients.

    python experiments/peers/ablation.py [few] [scarce] [many]

`few` counts successes on few variables. `scarce` gives median errors where a run has few restarts,
and `many` gives them past 100 variables. No setting turns off a single arm, so this uses private
names.
"""

import dataclasses
import sys

import numpy as np
from suites import make_problem

import jecga
from jecga import problems
from jecga._algorithms.portfolio.algorithm import Auto, LargeAuto
from jecga._algorithms.portfolio.arms import ARMS
from jecga._algorithms.portfolio.restarts import RestartScheduler
from jecga._algorithms.portfolio.shares import SLICED_ARMS
from jecga._algorithms.portfolio.slices import SliceScheduler
from jecga._algorithms.schedule import Schedule
from jecga.parts._settings import count

WHOLE = "nothing"
SETTINGS = {
    "the groups": {"probe_share": 0},
    "abandoning": {"abandon": 0},
    "credit": {"leader_bonus": 1},
}


class Leaving(Schedule):
    """The arm to leave out is a traced number, so all variants share a program."""

    left_out: int = count(-1, -1, 100, traced=True)


def optional_arm(place, arm):
    def plan(now):
        usual = arm.plan(now)
        return usual._replace(weight=usual.weight * (now.step.schedule.left_out != place))

    return arm._replace(plan=plan)


def optional_sliced_arm(place, arm):
    def weight(context, stalled):
        return arm.weight(context, stalled) * (context.schedule.left_out != place)

    return arm._replace(weight=weight)


class Ablated(Auto):
    scheduler = RestartScheduler([optional_arm(*each) for each in enumerate(ARMS)])


class LargeAblated(LargeAuto):
    scheduler = SliceScheduler([optional_sliced_arm(*each) for each in enumerate(SLICED_ARMS)])

    def prepared(self, dim, budget, initial_points):
        return self


def without(name, kind):
    places = {arm.name: place for place, arm in enumerate(kind.scheduler.arms)}
    schedule = Leaving(left_out=-1 if name in (WHOLE, *SETTINGS) else places[name])
    return dataclasses.replace(kind(), schedule=schedule).replace(**SETTINGS.get(name, {}))


def few(runs=30):
    tested = {f"2005 F{number}": problems.cec2005(number) for number in (9, 10, 11, 13)}
    tested |= {f"2017 F{n}": make_problem(f"cec2017/f{n}", 10, 0) for n in (6, 12)}
    tested["RDP"] = problems.rdp(30, shuffle=2026)
    descents = "BFGS", "BFGS refinement", "BFGS hop"
    others = "local MA-ES", "MA-ES hop", "IPOP-MA-ES", "response surface", "mixing"
    yield "without", *tested, "total"
    for name in WHOLE, *descents, *others, *SETTINGS:
        algorithm = without(name, Ablated)
        results = (
            jecga.run_batch(problem, range(runs), algorithm=algorithm, target=problem.accuracy)
            for problem in tested.values()
        )
        wins = [np.sum(result.status == "target") for result in results]
        yield name, *wins, sum(wins)


def medians(tested, names, kind):
    """Each of the `tested` is a problem, its budget and its number of runs."""
    yield "without", *names
    for label, (problem, budget, runs) in tested.items():
        options = {"budget": budget, "target": 1e-8}
        results = (
            jecga.run_batch(problem, range(runs), algorithm=without(name, kind), **options)
            for name in names
        )
        yield label, *(f"{np.median(r.error) * (np.median(r.error) > 1e-8):.3g}" for r in results)


def scarce():
    tested = {
        name: (make_problem(f"esa/{name}", 0, 0), 100_000, 11) for name in ("Cassini2", "Rosetta")
    }
    for number, dim in (10, 50), (21, 50), (26, 50), (10, 100):
        problem = make_problem(f"cec2017/f{number}", dim, 0)
        tested[f"CEC 2017 F{number}, D = {dim}"] = problem, 3000 * dim, 3
    return medians(tested, (WHOLE, "L-SHADE", "MA-ES hop"), Ablated)


def many(dim=200):
    random = np.random.default_rng(0)
    centre, order = random.uniform(-2, 2, dim), random.permutation(dim)
    rotation = np.linalg.qr(random.normal(size=(5, 5)))[0]

    def rastrigin(z):
        return np.sum(z**2 - 10 * np.cos(2 * np.pi * z) + 10, axis=1)

    def rosenbrock(z):
        return np.sum(100 * (z[:, 1:] + 1 - (z[:, :-1] + 1) ** 2) ** 2 + z[:, :-1] ** 2, axis=1)

    def rotated(z):
        return (z[:, order].reshape(len(z), -1, 5) @ rotation).reshape(z.shape)

    objectives = {
        "Rosenbrock": rosenbrock,
        "Rastrigin": rastrigin,
        "Rastrigin in rotated groups": lambda z: rastrigin(rotated(z)),
        "absolute values in rotated groups": lambda z: abs(rotated(z)) @ np.geomspace(1, 1e3, dim),
        "absolute running sums": lambda z: abs(z.cumsum(axis=1)).sum(axis=1),
        "Rastrigin of neighbours' sums": lambda z: rastrigin(z + 0.5 * np.roll(z, 1, axis=1)),
    }

    def shifted(objective):
        return jecga.Problem.from_python(
            lambda x: objective(x - centre), -5, 5, dim=dim, batched=True, optimum=0
        )

    tested = {name: (shifted(objective), 1000 * dim, 3) for name, objective in objectives.items()}
    tested["squared running sums"] = shifted(lambda z: np.sum(z.cumsum(1) ** 2, 1)), 250 * dim, 3
    tested["140-unit dispatch"] = problems.get("dispatch140"), 100_000, 3
    names = [arm.name for arm in SLICED_ARMS[2:-2]]  # the others set up, or are for constraints
    return medians(tested, (WHOLE, *names), LargeAblated)


if __name__ == "__main__":
    tables = {"few": few, "scarce": scarce, "many": many}
    for table in sys.argv[1:] or tables:
        for number, row in enumerate(tables[table]()):
            print("|", " | ".join(map(str, row)), "|", flush=True)
            if number == 0:
                print("| --- " + "| ---: " * (len(row) - 1) + "|")
        print()
