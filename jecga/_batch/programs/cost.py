"""What one point costs to evaluate, by XLA's analysis of the user's functions. Nothing is run."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from jecga import _internals
from jecga._batch.job import Job
from jecga._batch.programs.compiling import shapes_on
from jecga._cpu import OWN_KERNELS
from jecga._kernels.jaxprs import operations
from jecga._kernels.lapack import FACTORIZATIONS
from jecga._run.evaluation import evaluate

_TRANSCENDENTAL = 10  # operations that a sine or an exponential counts for
_BYTES_PER_OPERATION = 32  # of operands and results, so that moving data counts too
# Some ten microseconds on a CPU core. A GPU should do 256 populations of such points in less time
# than it takes to launch one generation's kernels.
_CHEAP = 50_000
# The analysis counts a loop's body once, and a library's routine as nothing.
_UNCOUNTED = OWN_KERNELS | FACTORIZATIONS | {"while", "scan"}


class Cost(NamedTuple):
    """What evaluating one point takes."""

    operations: float  # at least so many
    known: bool  # whether those are all
    portable: bool  # it needs no kernel that the CPU lacks

    @property
    def cheap(self) -> bool:
        """Tell whether a GPU may as well evaluate rows that do not count."""
        return self.known and self.operations <= _CHEAP


def cost_of(job: Job, device: Any) -> Cost:
    """Return the cost of one point, with its constraints and repair, as analysed for `device`."""
    with job.scope():
        try:
            traced = _traced(job, device)
            lowered, names = traced.lower(), operations(traced.jaxpr)
            if not names.isdisjoint(OWN_KERNELS):
                lowered.compile()  # which fails unless the device has those kernels
            if not _internals.ON:
                return Cost(0, known=False, portable=True)
            counts = lowered.cost_analysis() or lowered.compile().cost_analysis()
            arithmetic = counts.get("flops", 0) + _TRANSCENDENTAL * counts.get("transcendentals", 0)
            work = max(arithmetic, counts["bytes accessed"] / _BYTES_PER_OPERATION)
            known = names.isdisjoint(_UNCOUNTED) and not (job.calls_back or traced.jaxpr.effects)
        except Exception:  # it may have no form for this device, and JAX promises no analysis
            return Cost(0, known=False, portable=False)
    return Cost(work, known, portable=True)


def lowers_for(job: Job, platform: str, device: Any) -> bool:
    """Tell whether the job's functions have a form for that platform, as seen from `device`.

    Some operations, such as a Schur decomposition, exist only for a CPU.
    """
    with job.scope():
        try:
            _traced(job, device).lower(lowering_platforms=(platform,))
        except NotImplementedError:
            return False
        except ValueError:  # JAX lowers a host callback only for the platform of `device`
            return True
    return True


def _traced(job: Job, device: Any) -> Any:
    """Return the trace of evaluating one point on `device`."""
    point = np.zeros((1, job.problem.dim), job.precision)
    own = job.data and job.data.own(np.zeros(1, int))
    return _one_point.trace(*job.functions, *shapes_on(device, (job.task, point, own)))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _one_point(objective: Any, repair: Any, task: Any, point: Any, own: Any) -> Any:
    """Evaluate an array of one point as a run would, with its `own` data."""
    keys = jax.random.key(0)[None]
    return evaluate(objective, repair, False, task, point, keys, keys, own)
