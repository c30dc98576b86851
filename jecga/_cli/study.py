"""`jecga study`."""

import argparse
import sys

from jecga import _checks
from jecga._checks import InputError
from jecga._cli.inputs import assignments
from jecga.studies._runner import run_share
from jecga.studies._team import Team


def execute(arguments: argparse.Namespace) -> None:
    overrides = assignments("--set", arguments.set)
    team, folder = _team(arguments), arguments.out

    def announce(places: list[str]) -> None:
        if not arguments.quiet:
            share = f", as one of {team.processes} processes" * (team.processes > 1)
            print(f"Running on {' and '.join(places)}{share}.", file=sys.stderr)

    try:
        finished = run_share(
            arguments.file,
            folder,
            overrides,
            False if arguments.quiet else None,
            team,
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


def _team(arguments: argparse.Namespace) -> Team:
    given = arguments.processes, arguments.process_id
    if given == (None, None):
        return Team.detected()
    if None in given:
        raise InputError("--processes and --process-id go together: give both.")
    processes = _checks.whole_number("--processes", arguments.processes, 1, 100_000)
    process = _checks.whole_number("--process-id", arguments.process_id, 0, processes - 1)
    return Team(process, processes)
