"""The command `jecga study`."""

from argparse import Namespace

from jecga._checks import InputError, whole_number
from jecga._cli.inputs import assignments
from jecga._cli.main import say
from jecga.studies._processes import Process
from jecga.studies._runner import run_share


def execute(arguments: Namespace) -> None:
    """Run this process's share of a study, and say whether it has written the report."""
    process = _process(arguments.process_id, arguments.processes)

    def announce(places: list[str]) -> None:
        """Say on which devices the study runs."""
        if not arguments.quiet:
            share = f", as one of {process.world_size} processes" * (process.world_size > 1)
            say(f"Running on {' and '.join(places)}{share}.")

    try:
        finished = run_share(
            arguments.file,
            arguments.out,
            assignments("--set", arguments.set),
            False if arguments.quiet else None,
            process,
            arguments.device,
            not arguments.no_cache,
            announce,
        )
    except OSError as error:
        error.add_note("What had finished is stored, and the same command carries on.")
        raise
    if finished is None:
        print("This process has finished; the last one will write the report.")
    else:
        print(f"Wrote {arguments.out / 'report.html'} and the tables beside it.")


def _process(rank: int | None, world_size: int | None) -> Process:
    """Return which of how many processes this is: by the flags, or else by the environment."""
    if rank is world_size is None:
        return Process.detected()
    if None in (rank, world_size):
        raise InputError("--processes and --process-id go together: give both.")
    world_size = whole_number("--processes", world_size, 1, 100_000)
    return Process(whole_number("--process-id", rank, 0, world_size - 1), world_size)
