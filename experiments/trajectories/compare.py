"""Say which seeded runs differ between two commits, on this machine.

    python experiments/trajectories/compare.py main              # against the working tree
    python experiments/trajectories/compare.py HEAD~3 HEAD --cases valley "JAX, sod"

A change that only moves or renames code must leave every run as it is. Rounding differs between
machines, and a last digit soon sends a run elsewhere, so no run is recorded in the repository.
"""

import argparse
import os
import runpy
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

RUNS = Path(__file__).resolve().with_name("runs.py")
ROOT = RUNS.parents[2]


def started(commit, folder, names):
    """Returns a process that saves each case in `folder`, and then prints its name."""
    folder.mkdir()
    if commit is not None:
        archive = subprocess.check_output(["git", "archive", commit, "jecga"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    environment = os.environ | {"PYTHONPATH": str(ROOT if commit is None else folder)}
    command = [sys.executable, RUNS, folder, *names]
    return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE)


def verdict(old, new):
    """Compares two tables whose rows each begin with a count of evaluations."""
    shared = min(len(old), len(new))
    alike = np.isclose(old[:shared], new[:shared], rtol=0, atol=0, equal_nan=True).all(axis=1)
    if not alike.all():
        return f"DIFFERS from evaluation {old[alike.argmin(), 0]:,.0f} of {old[-1, 0]:,.0f}"
    if len(old) != len(new):
        return f"DIFFERS only in length: {old[-1, 0]:,.0f} evaluations, then {new[-1, 0]:,.0f}"
    return "same"


def main():
    sys.path.insert(0, str(ROOT))
    known = runpy.run_path(RUNS)["NAMES"]
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("old", help="a commit")
    parser.add_argument("new", nargs="?", help="another (default: the working tree)")
    parser.add_argument("--cases", nargs="+", default=known, choices=known, metavar="NAME")
    arguments, verdicts = parser.parse_args(), set()
    with tempfile.TemporaryDirectory() as scratch:
        sides = {Path(scratch, side): getattr(arguments, side) for side in ("old", "new")}
        processes = [started(commit, folder, arguments.cases) for folder, commit in sides.items()]
        for name in arguments.cases:
            for process in processes:
                process.stdout.readline()
            paths = [folder / f"{name}.npy" for folder in sides]
            said = verdict(*map(np.load, paths)) if all(map(Path.exists, paths)) else "FAILED"
            print(f"{name:<28}{said}", flush=True)
            verdicts.add(said)
        for process in processes:
            process.communicate()
    sys.exit(verdicts != {"same"})


if __name__ == "__main__":
    main()
