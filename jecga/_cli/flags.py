"""The commands and their flags. Nothing here imports JAX, so help is instant."""

import argparse
import contextlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jecga
from jecga._store.files import absolute

_EXAMPLES = """examples:
  jecga run cec2005/f9 --dim 10 --runs 25
  jecga run rdp --dim 30 --algorithm simple --set population_size=4000
  jecga run units.csv --demand 10500
  jecga study experiments/quick.toml --out out/quick"""


def count(text: str) -> int:
    """Return the whole number in a text such as "25" or "1e5"."""
    with contextlib.suppress(ValueError):
        if float(text).is_integer() and not text.endswith(".000"):  # 10.000 may be 1e4 too
            return int(text if text.isdecimal() else float(text))
    raise argparse.ArgumentTypeError(f"{text!r} is not a whole number such as 25 or 1e5")


def path(text: str) -> Path:
    """Return an absolute path at once, since a problem's file may change the working folder."""
    return absolute("path", text)


# How a flag's value is read, by the name that the help gives it. Other values stay text.
_TYPES = {"N": count, "ERROR": float, "MW": float, "SECONDS": float, "FILE": path, "DIR": path}
_PROBLEM = {
    "problem PROBLEM": "a name from `jecga list`, a .py file, or a unit table",
    "--dim N": "the number of variables",
    "--demand MW": "for a dispatch problem",
    "--losses TABLE": "a unit table's loss coefficients",
    "--option NAME=VALUE": "an option of the problem, such as noise=false or shuffle=1",
    "--algorithm -a NAME": "default: %(default)s",
    "--set NAME=VALUE": "a setting from `jecga list ALGORITHM`, such as population_size=400",
    "--seed N": "the first seed (default: 0)",
}
_DEVICE = {"--device NAME": "cpu, gpu, or gpu-on-cpu for a GPU's programs on the CPU"}
_PRECISION = {"--precision NAME": "float64 (default) or float32"}
_NO_CACHE = {"--no-cache": "keep no programs on disk"}
_QUIET = {"--quiet -q": "no progress or notes"}
_JSON = {"--json": "print JSON in place of the summary"}
_RUN = {
    "--runs N": "default: 25, or one for each data set",
    "--budget N": "evaluations for each run (default: 10,000 D)",
    "--target ERROR": "stop a run at this error",
    "--out --output -o FILE": "save as .json, as .csv (the runs, or a schedule), or for jecga.load",
    "--checkpoint DIR": "save as it goes, and carry on from there",
    "--max-time SECONDS": "start no call after that",
    "--initial FILE": "start from the points of an earlier log",
    "--workers N": "processes that call a Python objective; -1 for all cores",
    "--timeout SECONDS": "kill a longer call of a Python objective",
    "--on-error NAME": "raise (default), or skip a point whose call of a Python objective fails",
    "--log FILE": "append a CSV row for each evaluation of a Python objective",
}
_STUDY = {
    "file STUDY": "a TOML file of problems, algorithms and seeds",
    "--set NAME=VALUE": "replace a key of the file, such as seeds=5 or sizing.bisections=2",
    "--processes N": "how many processes share the study (under SLURM, no flag is needed)",
    "--process-id N": "which of them this is, from 0",
}
_BENCH = {
    "--runs N": "default: 64 on a CPU, 1,024 on a GPU",
    "--budget N": "evaluations for each run (default: 100,000)",
}


def parse(words: Sequence[str] | None) -> argparse.Namespace:
    """Return the command and its flags in these words, or else in this process's arguments.

    As argparse does, this ends the process after --help, and with status 2 after a mistake.
    """
    parser = argparse.ArgumentParser(
        "jecga",
        description="Many independent global optimizations at once, in JAX.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"jecga {jecga.__version__}")
    commands = parser.add_subparsers(dest="command", title="commands")

    flags = _PROBLEM | _RUN | _PRECISION | _DEVICE | _NO_CACHE | _JSON | _QUIET
    run = _command(commands, "run", "optimize one problem from many seeds", flags)
    run.set_defaults(algorithm="auto", seed=0, precision="float64")

    listing = _command(commands, "list", "list problems and algorithms", {})
    _add(listing, "algorithm NAME", "show this algorithm's settings instead", nargs="?")

    flags = _STUDY | _DEVICE | _NO_CACHE | _QUIET
    study = _command(commands, "study", "run or resume a study file, and write its report", flags)
    _add(study, "--out -o DIR", "the study's folder", required=True)

    plot = _command(commands, "plot", "draw convergence, linkage, or the bins of a run", {})
    kinds = plot.add_subparsers(dest="kind", required=True)
    convergence = _command(kinds, "convergence", "median and quartiles of saved results", {})
    _add(convergence, "results FILE", "files from `jecga run --out`", nargs="+")
    linkage = _command(kinds, "linkage", "how often variables shared a group", {})
    _add(linkage, "results FILE", "a file from `jecga run --out`", nargs=1)
    splits = _command(kinds, "splits", "one run's bins in two variables", _PROBLEM | _NO_CACHE)
    _add(splits, "--generations N", "default: 1 3 10", nargs="+", default=[1, 3, 10])
    splits.set_defaults(algorithm="sod", seed=0)
    for kind in convergence, linkage, splits:
        _add(kind, "--out -o FILE", ".png, .svg or .pdf", required=True)

    flags = _BENCH | _PRECISION | _DEVICE | _JSON
    bench = _command(commands, "bench", "measure this machine's speed, on a GPU if any", flags)
    _add(bench, "--algorithms NAME", "presets to measure (default: all)", nargs="+")
    bench.set_defaults(budget=100_000, precision="float64")
    parser.set_defaults(folder=Path.cwd())  # before a problem's file may change it
    arguments = parser.parse_args(words)
    if arguments.command is None:
        parser.parse_args(["--help"])
    return arguments


def _command(commands: Any, name: str, purpose: str, flags: Mapping[str, str]) -> Any:
    """Add a command with these flags to argparse's subparsers, and return its parser."""
    parser = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
    for usage, meaning in flags.items():
        _add(parser, usage, meaning)
    return parser


def _add(parser: Any, usage: str, meaning: str, **settings: Any) -> None:
    """Add the flag whose names and value `usage` shows, as "--out -o FILE" or "--quiet -q" does."""
    *names, last = usage.split()
    if last == "NAME=VALUE":
        settings = {"action": "append", "default": []}
    if last.isupper():
        parser.add_argument(*names, metavar=last, help=meaning, type=_TYPES.get(last), **settings)
    else:
        parser.add_argument(*names, last, action="store_true", help=meaning)
