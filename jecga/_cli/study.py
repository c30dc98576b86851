"""`jecga study`."""

import argparse
import os
import sys
from pathlib import Path

import jax

from jecga import _checks
from jecga._batch.devices import describe_devices
from jecga._checks import InputError
from jecga._cli.inputs import assignments
from jecga.studies import run_study

_LONGEST_WAIT = 14 * 24 * 3600  # seconds that a process may end before the last one


def execute(arguments: argparse.Namespace) -> None:
    overrides = assignments("--set", arguments.set)
    _join_cluster(arguments)
    if not arguments.quiet:
        share = f", as process {jax.process_index()} of {jax.process_count()}"
        print(
            f"Running on {describe_devices()}{share * (jax.process_count() > 1)}.", file=sys.stderr
        )
    try:
        progress = False if arguments.quiet else None
        finished = run_study(arguments.file, arguments.out, overrides=overrides, progress=progress)
    except OSError as error:
        error.add_note("What had finished is stored, and the same command carries on.")
        raise
    if finished is None:
        print("This process has finished; the last one will write the report.")
    else:
        print(f"Wrote {Path(arguments.out) / 'report.html'} and the tables beside it.")


def _join_cluster(arguments: argparse.Namespace) -> None:
    given = arguments.coordinator, arguments.processes, arguments.process_id
    if given.count(None) not in (0, 3):
        raise InputError("--coordinator, --processes and --process-id go together: give all three.")
    if arguments.coordinator is None and int(os.environ.get("SLURM_STEP_NUM_TASKS", 1)) < 2:
        return
    # The processes share files and nothing else, so they need no sockets for collectives.
    jax.config.update("jax_cpu_collectives_implementation", None)
    if arguments.coordinator is None:
        jax.distributed.initialize(
            cluster_detection_method="slurm", shutdown_timeout_seconds=_LONGEST_WAIT
        )
        return
    host, _, port = arguments.coordinator.rpartition(":")
    if not (host and port.isdecimal()):
        raise InputError(
            f"--coordinator {arguments.coordinator} is not HOST:PORT, as in node1:8476."
        )
    processes = _checks.whole_number("--processes", arguments.processes, 1, 100_000)
    jax.distributed.initialize(
        arguments.coordinator,
        processes,
        _checks.whole_number("--process-id", arguments.process_id, 0, processes - 1),
        cluster_detection_method="deactivate",
        coordinator_bind_address=arguments.coordinator
        if host in ("127.0.0.1", "localhost")
        else None,
        shutdown_timeout_seconds=_LONGEST_WAIT,
    )
