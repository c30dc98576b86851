"""`jecga plot`."""

import argparse

from jecga import _checks, plots
from jecga._batch.cache.folder import persistent_cache
from jecga._cli.inputs import algorithm_from, problem_from
from jecga._result import load
from jecga._store import files
from jecga.plots._canvas import render


def execute(arguments: argparse.Namespace) -> None:
    out = arguments.out
    saved = (load(files.absolute("results", path)) for path in getattr(arguments, "results", ()))
    kind = _checks.one_of("picture format", out.suffix[1:].lower(), ["png", "svg", "pdf"])
    files.check_writable("--out", out)
    if arguments.kind == "splits":
        with persistent_cache(arguments.cache):
            figure = plots.splits(
                problem_from(arguments),
                arguments.generations,
                algorithm=algorithm_from(arguments),
                seed=arguments.seed,
            )
    elif arguments.kind == "linkage":
        figure = plots.linkage(next(saved))
    else:
        figure = plots.convergence(list(saved))
    with files.replacing(out) as file:
        file.write(render(figure, kind))
    print(f"Wrote {out}.")
