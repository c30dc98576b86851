"""Parsing the command line. Nothing here imports JAX, so help is instant."""

import argparse
import atexit
import contextlib
import gc
import importlib
import io
import os
import signal
import sys
import threading
import traceback
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NoReturn

import jecga
from jecga import _checks
from jecga._checks import InputError
from jecga._store import files

_EXAMPLES = """examples:
  jecga run cec2005/f9 --dim 10 --runs 25
  jecga run rdp --dim 30 --algorithm simple --set population_size=4000
  jecga run units.csv --demand 10500
  jecga study experiments/quick.toml --out out/quick"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message}\nSee `{self.prog} --help`.\n")


def main(argv: Sequence[str] | None = None) -> int:
    parser, commands = _parsers()
    if argv is None:
        atexit.register(gc.freeze)  # the last collection would walk all of JAX, for nothing
    argv = list(sys.argv[1:] if argv is None else argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # names may not fit the terminal's encoding
    try:
        if argv and not argv[0].startswith("-"):
            _checks.one_of("command", argv[0], commands)
        arguments, extra = parser.parse_known_args(argv)
        if extra:
            actions = commands.get(arguments.command, parser)._actions
            flags = [flag for action in actions for flag in action.option_strings]
            raise _checks.unknown("argument", extra[0].partition("=")[0], flags)
        if arguments.command is None:
            parser.print_help()
            return 0
        with warnings.catch_warnings(), _stopping_on_sigterm():
            warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}")
            _make_paths_absolute(arguments)
            command = importlib.import_module(f"jecga._cli.{arguments.command}")
            return command.execute(arguments) or 0
    except InputError as error:
        _say(str(error))
        return 2
    except OSError as error:
        if hasattr(error, "partial_result"):  # it came from the user's objective
            raise
        origin = Path(traceback.extract_tb(error.__traceback__)[-1].filename)
        if isinstance(error, BrokenPipeError) and origin.parent == Path(__file__).parent:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # as under `| head`
            return 0
        _say(" ".join([str(error) or repr(error), *getattr(error, "__notes__", [])]))
        return 1
    except KeyboardInterrupt as interrupt:
        terminated = isinstance(interrupt, _Terminated)
        _say("terminated" if terminated else "interrupted")
        status = 128 + (signal.SIGTERM if terminated else signal.SIGINT)
        if argv == sys.argv[1:]:
            sys.stdout.flush()
            os._exit(status)  # a normal exit would wait for a compilation under way
        return status


def _make_paths_absolute(arguments: argparse.Namespace) -> None:
    """Fixes the paths before a problem's file runs, since that may change the working directory."""
    arguments.folder = Path.cwd()
    for name in "out", "checkpoint", "initial", "log":
        if (path := getattr(arguments, name, None)) is not None:
            setattr(arguments, name, files.absolute(f"--{name}", path))


class _Terminated(KeyboardInterrupt):
    """SIGTERM, by which a scheduler pre-empts. It saves and stops as Ctrl-C does."""


@contextlib.contextmanager
def _stopping_on_sigterm() -> Iterator[None]:
    own = os.getpid()

    def stop(number: int, _: Any) -> None:
        if os.getpid() != own:  # a forked worker of the user's pool
            os._exit(128 + number)
        signal.signal(signal.SIGTERM, signal.SIG_IGN)  # a second one must not cut the saving short
        raise _Terminated

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


def _say(message: str) -> None:
    print(f"jecga: {message}", file=sys.stderr, flush=True)


def _parsers() -> tuple[argparse.ArgumentParser, dict[str, argparse.ArgumentParser]]:
    parser = _Parser(
        prog="jecga",
        description="Many independent real-coded ECGA optimizations at once, in JAX.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"jecga {jecga.__version__}")
    subparsers = parser.add_subparsers(dest="command", title="commands")

    def command(name: str, purpose: str) -> Any:
        return subparsers.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)

    run = command("run", "optimize one problem from many seeds")
    _add_problem(run)
    _add_algorithm(run, "auto")
    run.add_argument("--runs", type=_count, help="default: 25, or one for each data set")
    run.add_argument("--budget", type=_count, help="evaluations for each run (default: 10,000 D)")
    run.add_argument("--target", type=float, help="stop a run at this error")
    run.add_argument("--precision", default="float64", help="float64 (default) or float32")
    run.add_argument(
        "--out",
        "--output",
        "-o",
        metavar="FILE",
        help="save the result: .json, .csv (the runs, or a schedule), or else for jecga.load",
    )
    _add_device(run)
    run.add_argument("--checkpoint", metavar="DIR", help="save as it goes, and carry on from there")
    run.add_argument("--max-time", type=float, metavar="SECONDS", help="start no call after that")
    run.add_argument("--initial", metavar="LOG", help="start from the points of an earlier log")
    python = run.add_argument_group("for an objective in plain Python")
    python.add_argument("--workers", type=int, help="processes that call it; -1 for all cores")
    python.add_argument("--timeout", type=float, metavar="SECONDS", help="kill a longer call")
    python.add_argument("--on-error", help="raise (default), or skip a point whose call fails")
    python.add_argument("--log", metavar="FILE", help="append a CSV row for each evaluation")
    run.add_argument("--json", action="store_true", help="print JSON in place of the summary")
    run.add_argument("--quiet", "-q", action="store_true", help="no progress or notes")

    listing = command("list", "list problems and algorithms, or one algorithm's settings")
    listing.add_argument("algorithm", nargs="?", help="show this algorithm's settings")

    study = command("study", "run or resume a study file, and write its report")
    study.add_argument("file", help="a TOML file of problems, algorithms and seeds")
    study.add_argument("--out", "-o", metavar="DIR", required=True, help="the study's folder")
    study.add_argument("--quiet", "-q", action="store_true", help="no progress or notes")
    study.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="replace a key of the file, such as seeds=5 or sizing.bisections=2",
    )
    _add_device(study)
    cluster = study.add_argument_group("several processes (under SLURM, no flag is needed)")
    cluster.add_argument("--processes", type=_count, help="how many there are")
    cluster.add_argument("--process-id", type=_count, help="which one this is, from 0")

    plot = command("plot", "draw convergence, linkage, or the bins over the generations")
    kinds = plot.add_subparsers(dest="kind", required=True)
    convergence = kinds.add_parser("convergence", help="median and quartiles of saved results")
    convergence.add_argument("results", nargs="+", help="files from `jecga run --out`")
    linkage = kinds.add_parser("linkage", help="how often variables shared a group")
    linkage.add_argument("results", nargs=1, help="a file from `jecga run --out`")
    splits = kinds.add_parser("splits", help="one run's bins in its first two variables")
    _add_problem(splits)
    _add_algorithm(splits, "sod")
    splits.add_argument("--generations", type=_count, nargs="+", default=[1, 3, 10])
    for kind in (convergence, linkage, splits):
        kind.add_argument("--out", "-o", metavar="FILE", required=True, help=".png, .svg or .pdf")

    for compiling in (run, study, splits):
        compiling.add_argument(
            "--no-cache", dest="cache", action="store_false", help="keep no programs on disk"
        )

    bench = command("bench", "measure this machine's speed, for a report")
    bench.add_argument("--runs", type=_count, help="default: 64 on a CPU, 1,024 on a GPU")
    bench.add_argument("--budget", type=_count, default=100_000, help="evaluations for each run")
    bench.add_argument("--algorithms", nargs="+", help="presets to measure (default: all)")
    bench.add_argument("--precision", default="float64", help="float64 (default) or float32")
    _add_device(bench, "a GPU if there is one")
    bench.add_argument("--json", action="store_true", help="print JSON in place of the table")
    return parser, dict(subparsers.choices)


def _add_problem(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("problem", help="a name from `jecga list`, a .py file, or a unit table")
    parser.add_argument("--dim", type=_count, help="the number of variables")
    parser.add_argument("--demand", type=float, metavar="MW", help="for a dispatch problem")
    parser.add_argument("--losses", metavar="FILE", help="a unit table's loss coefficients")
    parser.add_argument(
        "--option",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="an option of the problem, such as noise=false or shuffle=1",
    )


def _add_algorithm(parser: argparse.ArgumentParser, default: str) -> None:
    parser.add_argument("--algorithm", "-a", default=default, help=f"default: {default}")
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="a setting from `jecga list ALGORITHM`, such as population_size=400",
    )
    parser.add_argument("--seed", type=_count, default=0, help="the first seed (default: 0)")


def _add_device(parser: argparse.ArgumentParser, default: str = "by the size of the work") -> None:
    parser.add_argument(
        "--device",
        help=f"cpu, gpu, or gpu-on-cpu for a GPU's programs on the CPU (default: {default})",
    )


def _count(text: str) -> int:
    try:
        if text.isdecimal():
            return int(text)
        if (value := float(text)) == int(value) and not text.endswith(".000"):  # 10.000 is 1e4 too
            return int(value)
    except (ValueError, OverflowError):
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a whole number such as 25 or 1e5")
