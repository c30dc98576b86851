"""Runs are right without what JAX does not promise, whether that is turned off or gone."""

import os
import subprocess
import sys

import pytest

PRELUDE = """
import sys
import jax, jax.numpy as jnp, numpy as np
for name in sys.argv[1:]:
    sys.modules[name] = None  # importing it now fails
import jecga
PLAIN = jecga.preset("fwh", population_size=40, local_search=None, linkage=False)
def bowl(x):
    return ((x - 0.3) ** 2).sum()
def check(problem, seeds, accuracy, **keywords):
    result = jecga.run_batch(problem, range(seeds), budget=1200, cache=True, **keywords)
    np.testing.assert_allclose(result.best_solution, 0.3, atol=accuracy)
    np.testing.assert_allclose(result.best_fitness, list(map(bowl, result.best_solution)))
"""
UNPROMISED = [
    "jax.experimental.compilation_cache.compilation_cache",
    "jax.experimental.xla_metadata",
    "jax.export",
    "jax.extend.core",
    "jax.interpreters.ad",
    "jax.interpreters.batching",
    "jax.interpreters.mlir",
    "jax.interpreters.partial_eval",
    "jaxlib.xla_client",
]


def python(script, setting, *gone, **variables):
    environment = os.environ | {"JECGA_JAX_INTERNALS": setting} | variables
    command = [sys.executable, "-c", PRELUDE + script, *gone]
    return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=900)


@pytest.mark.slow
def test_runs_are_right_and_plain_with_internals_off(tmp_path):
    script = """
check(jecga.Problem(bowl, 0, 1, dim=2), 1, 1e-5)
check(jecga.Problem(bowl, 0, 1, dim=2), 8, 0.1, batch_size=8, algorithm=PLAIN)
check(jecga.Problem.from_python(bowl, 0, 1, dim=2), 1, 1e-5)
"""
    ended = python(script, "0", JAX_DUMP_IR_TO=str(tmp_path))
    assert ended.returncode == 0, ended.stderr
    programs = {path.name: path.read_text() for path in tmp_path.glob("*.mlir")}
    assert any("advance" in name for name in programs)
    assert any("exchange" in name for name in programs)
    assert not any("xla_cpu_small_call" in text for text in programs.values())
    assert not any("jecga_" in name for name in programs)  # none came by way of a stored trace


@pytest.mark.parametrize("gone", [UNPROMISED, UNPROMISED[1:3]], ids=["all", "some"])
def test_runs_are_right_when_imports_fail(gone):
    script = """
solving = lambda x: bowl(jnp.linalg.solve(jnp.eye(2) + 0 * x, x))
check(jecga.Problem(solving, 0, 1, dim=2), 2, 0.1, algorithm=PLAIN)
check(jecga.Problem.from_python(bowl, 0, 1, dim=2), 1, 0.1, algorithm=PLAIN)
"""
    ended = python(script, "1", *gone)
    assert ended.returncode == 0, ended.stderr
    assert all(f"doing without {name}" in ended.stderr for name in gone)


def test_without_internals_functions_are_still_told_apart_and_factorize_one_by_one():
    script = """
table, generator = np.ones(2), np.random.default_rng(0)
def inner(x):
    return jax.jit(lambda y: y @ table)(x)
for table in table, 2 * table:
    assert jecga.Problem(inner, 0, 1, dim=2).evaluate([[1, 1]]) == table.sum()
solving = jecga.Problem(lambda x: jnp.linalg.cholesky(jnp.diag(x)).sum(), 0, 1, dim=3)
assert "7x3x3" not in jax.jit(solving.evaluate).lower(np.ones((7, 3))).as_text()
jecga.Problem(lambda x: jax.jit(lambda y: y @ generator.normal(size=2))(x), 0, 1, dim=2)
"""
    assert "differs from call to call" in python(script, "0").stderr


@pytest.mark.parametrize("settings", ["01", "10"])
def test_a_checkpoint_resumes_under_the_other_setting(tmp_path, settings):
    script = """
from jecga._user.problem import definition
centre = np.full(2, 0.3)
problem = jecga.Problem(lambda x: ((x - centre) ** 2).sum(), 0, 1, dim=2)
seen = []
def hear(progress):
    seen.append(progress.evaluations.max())
    return {stops} and seen[-1] > 200
result = jecga.run_batch(
    problem, [0], algorithm=PLAIN, budget=800, checkpoint={folder!r}, callback=hear
)
print(definition(problem).objective.constants, seen[0], result.evaluations[0])
"""
    outputs = []
    for setting, stops in zip(settings, (True, False), strict=True):
        ended = python(script.format(stops=stops, folder=str(tmp_path)), setting)
        assert ended.returncode == 0, ended.stderr
        outputs.append(ended.stdout.split())
    (digest, _, stopped), (same, resumed, last) = outputs
    assert digest == same  # studies store it
    assert int(stopped) < int(resumed) < int(last)


def test_another_value_is_refused():
    assert "JECGA_JAX_INTERNALS='off' is not allowed: give 0" in python("", "off").stderr
