"""The command `jecga plot`."""

from argparse import Namespace

from jecga import _checks, plots
from jecga._batch.cache.folder import persistent_cache
from jecga._cli.inputs import algorithm_from, problem_from
from jecga._result import load
from jecga._store import files
from jecga.plots._canvas import render


def execute(arguments: Namespace) -> None:
    """Draw the chosen kind of plot, and write it in the format that the suffix of --out names."""
    out = arguments.out
    kind = _checks.one_of("picture format", out.suffix[1:].lower(), ["png", "svg", "pdf"])
    files.check_writable("--out", out)
    if arguments.kind == "splits":
        with persistent_cache(not arguments.no_cache):
            figure = plots.splits(
                problem_from(arguments),
                arguments.generations,
                algorithm=algorithm_from(arguments),
                seed=arguments.seed,
            )
    else:
        saved = list(map(load, arguments.results))
        figure = (
            plots.linkage(saved[0]) if arguments.kind == "linkage" else plots.convergence(saved)
        )
    with files.replacing(out) as file:
        file.write(render(figure, kind))
    print(f"Wrote {out}.")
