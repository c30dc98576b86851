"""Trace each algorithm while its shape annotations are checked. `make test-shapes` runs these.

Shapes are known while tracing, so nothing here is compiled.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jaxtyping import TypeCheckError
from support import PAPER_PRESETS, small

import jecga
from jecga import _linkage
from jecga._batch.job import Job
from jecga._batch.programs.compiling import advance_arguments
from jecga._run.stepping import Style, advance

PARALLEL = jecga.preset("auto", parallel=32)
CONSTRAINTS = {"inequalities": lambda x: x[:2] - 0.5, "equalities": lambda x: x[2:5] - 0.2}
# Sizes differ from each other, so that one axis cannot pass for another.
CASES = {
    **{name: (small(name), {}) for name in PAPER_PRESETS},
    "lbfgs": (small("sod", local_search="lbfgs"), {}),
    "sod, constraints": (small("sod"), CONSTRAINTS),
    "auto": ("auto", {}),
    "auto, small budget": ("auto", {"budget": 500}),
    "auto, many variables": ("auto", {"dim": 131}),
    "auto, constraints": ("auto", CONSTRAINTS),
    "auto, noise": ("auto", {"noise": True}),
    "auto, integers and repair": ("auto", {"integer": True, "repair": jnp.sort}),
    "parallel": (PARALLEL, {}),
    "parallel, many variables": (PARALLEL, {"dim": 131}),
    "parallel, constraints": (PARALLEL, CONSTRAINTS),
}


def objective(x, key=None):
    return x @ x if key is None else x @ x + jax.random.normal(key)


@pytest.mark.parametrize(
    ("case", "style", "width"),
    [
        *((case, Style.CPU, 1) for case in CASES),
        ("sod", Style.GPU_PADDED, 9),
        ("auto", Style.GPU_PACKED, 9),
    ],
)
def test_steps_keep_the_shapes_of_the_state(case, style, width):
    algorithm, keywords = CASES[case]
    keywords = {"dim": 7} | keywords
    budget = keywords.pop("budget", None)
    job = Job.checked(jecga.Problem(objective, -5, 5, **keywords), algorithm, budget)
    with job.scope():
        arguments = advance_arguments(job, width, jax.devices()[0])
        after = jax.eval_shape(functools.partial(advance, style, *job.functions), *arguments)
    shapes = functools.partial(jax.tree.map, lambda leaf: (leaf.shape, leaf.dtype))
    assert shapes(after) == shapes(arguments[2])


@pytest.mark.parametrize(
    "linkage",
    [
        np.zeros((1, 2, 3), int),
        np.zeros((1, 2, 2), float),
        _linkage.SteadyGroups(np.zeros((2, 3), int), np.zeros(3, int)),
    ],
)
def test_a_wrong_shape_or_dtype_is_caught(linkage):
    with pytest.raises(TypeCheckError):
        _linkage.as_arrays(linkage)
