"""Compare the CEC 2005 functions with reference values, which are not ours to ship.

    python experiments/papers/check_cec2005.py FOLDER

FOLDER holds the organisers' test_data_func1.txt to test_data_func25.txt, for D = 50. If it has a
reference.json of the form {"f7": {"10": {"x": [...], "f": [...]}}}, those points are checked too.
"""

import json
import sys
from pathlib import Path

import numpy as np

from jecga import problems

# Weierstrass's highest frequency, 3^20, magnifies rounding behind a badly conditioned matrix.
TOLERANCES = dict.fromkeys([1, 2, 4, 6, 7, 8, 9, 10, 12, 13, 14], 1e-10)
TOLERANCES |= dict.fromkeys([22, 24, 25], 1e-7)


def worst_misfit(folder: Path, number: int, further: dict) -> float:
    lines = (folder / f"test_data_func{number}.txt").read_text().splitlines()
    cases = [(np.loadtxt(lines[:10]), np.loadtxt(lines[10:20]))]
    cases += [(np.array(c["x"]), np.array(c["f"])) for c in further.get(f"f{number}", {}).values()]
    return max(
        np.max(
            abs(problems.cec2005(number, x.shape[1], noise=False).evaluate(x) - f) / abs(f).clip(1)
        )
        for x, f in cases
    )


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    extra = folder / "reference.json"
    further = json.loads(extra.read_text()) if extra.exists() else {}
    failed = False
    for number in range(1, 26):
        misfit, allowed = worst_misfit(folder, number, further), TOLERANCES.get(number, 1e-9)
        failed |= not misfit <= allowed
        print(f"F{number}: {misfit:.0e}, allowed {allowed:.0e}")
    sys.exit(int(failed))
