"""What each ingredient of `auto` adds: successes of 10 runs with it turned off.

python experiments/peers/ingredients.py    (prints the table in docs/auto.md, a row at a time)
"""

import numpy as np

import jecga
from jecga import problems

VARIANTS = {
    "all of `auto`": {},
    "no probes": {"probe_share": 0},
    "no group mixing": {"mixing_share": 0},
    "no large Gaussians": {"global_share": 0},
    "no abandoning": {"abandon": 0},
    "no bonus for the leader": {"leader_bonus": 1},
}
PROBLEMS = [*(problems.cec2005(n) for n in (9, 10, 11, 12)), problems.rdp(30, shuffle=2026)]

if __name__ == "__main__":
    print("| |", *(f"{problem.name} |" for problem in PROBLEMS), "total |")
    print("| --- |" + " ---: |" * (len(PROBLEMS) + 1))
    for name, settings in VARIANTS.items():
        algorithm = jecga.preset("auto", **settings)
        results = [
            jecga.run_batch(problem, range(10), algorithm=algorithm, target=problem.accuracy)
            for problem in PROBLEMS
        ]
        wins = [np.sum(result.status == "target") for result in results]
        print(f"| {name} |", *(f"{count} |" for count in wins), f"{sum(wins)} |", flush=True)
