"""`jecga study`."""

import argparse
import sys

from jecga import _checks
from jecga._checks import InputError
from jecga._cli.inputs import assignments
from jecga.studies._processes import Process
from jecga.studies._runner import run_share


def execute(arguments: argparse.Namespace) -> None:
    overrides = assignments("--set", arguments.set)
    process, folder = _process(arguments), arguments.out

    def announce(places: list[str]) -> None:
        if not arguments.quiet:
            share = f", as one of {process.world_size} processes" * (process.world_size > 1)
            print(f"Running on {' and '.join(places)}{share}.", file=sys.stderr)

    try:
        finished = run_share(
            arguments.file,
            folder,
            overrides,
            False if arguments.quiet else None,
            process,
            arguments.device,
            arguments.cache,
            announce,
        )
    except OSError as error:
        error.add_note("What had finished is stored, and the same command carries on.")
        raise
    if finished is None:
        print("This process has finished; the last one will write the report.")
    else:
        print(f"Wrote {folder / 'report.html'} and the tables beside it.")


def _process(arguments: argparse.Namespace) -> Process:
    given = arguments.processes, arguments.process_id
    if given == (None, None):
        return Process.detected()
    if None in given:
        raise InputError("--processes and --process-id go together: give both.")
    processes = _checks.whole_number("--processes", arguments.processes, 1, 100_000)
    process = _checks.whole_number("--process-id", arguments.process_id, 0, processes - 1)
    return Process(process, processes)
