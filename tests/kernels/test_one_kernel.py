"""Code in one kernel, and what stands in for libraries there, gives what plain code gives."""

import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm
from support import bowl

from jecga._batch.job import Job
from jecga._batch.programs import compiling
from jecga._kernels import draw, fuse, small
from jecga._kernels.fuse import can_fuse, is_tiny, one_kernel, with_kernels
from jecga._kernels.packing import Packing

pytestmark = pytest.mark.usefixtures("x64")
RANDOM = np.random.default_rng(0)


def jit(function):
    """As our own programs are compiled."""
    return jax.jit(with_kernels()(function), compiler_options=compiling.compiler_options())


def kernels(function, *arguments, platform="cpu"):
    exported = jax.export.export(jax.jit(with_kernels()(function)), platforms=[platform])(
        *arguments
    )
    return exported.mlir_module().count("xla_cpu_small_call")


def nested(x, unused):
    constant = jnp.arange(3.0)
    return one_kernel(lambda: (one_kernel(lambda: x * constant).sum() + unused.size, x, unused * 0))


def test_unused_and_constant_arguments_do_no_harm():
    total, same, zero = jit(nested)(np.ones(3), np.arange(2))
    assert (total, same.tolist(), zero.tolist()) == (5, [1, 1, 1], [0, 0])
    assert jit(jax.vmap(nested))(np.eye(3), np.ones((3, 2), int))[0].tolist() == [2, 3, 4]


@pytest.mark.skipif(not can_fuse(), reason="kernels are off")
def test_only_a_lone_small_known_computation_on_a_cpu_is_one_kernel():
    arguments = np.ones(3), np.arange(2)
    assert kernels(nested, *arguments) == 1
    assert kernels(nested, *arguments, platform="cuda") == 0
    assert kernels(jax.vmap(nested), np.eye(3), np.ones((3, 2), int)) == 0
    for change, x in (jnp.sort, np.ones(3)), (jnp.exp, np.ones(10**5)), (jnp.exp, np.ones(3) * 1j):
        assert kernels(lambda x, change=change: one_kernel(lambda: change(x)), x) == 0


@pytest.mark.skipif(not can_fuse(), reason="kernels are off")
def test_what_is_tiny():
    x = np.ones(100)
    assert is_tiny(lambda x: jnp.cos(x).sum(), x)
    assert not is_tiny(lambda x: jnp.outer(x, np.ones(1000)).sum(), x)
    assert not is_tiny(lambda x: jax.lax.while_loop(lambda x: x[0] < 9, jnp.exp, x), x)
    assert not is_tiny(jnp.fft.fft, x)


@pytest.mark.slow
@pytest.mark.skipif(not can_fuse(), reason="kernels are off")
def test_a_thousand_random_objectives_neither_abort_nor_change_in_a_kernel():
    script = Path(__file__).with_name("random_programs.py")
    done = subprocess.run([sys.executable, script, "0", "1000"], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-100:] + done.stderr[-2000:]
    seeds, used = map(str.split, done.stdout.splitlines())
    assert len(set(seeds)) == 1000
    assert fuse._SAFE - set(used) == set()


def test_a_program_has_no_kernel_unless_ynnpack_is_known_to_be_off(monkeypatch):
    job, arguments = Job.checked(bowl(), "auto"), (np.ones(3), np.arange(2))

    def fuses():
        program = compiling.program(job, jax.devices()[0], None, nested, (), arguments, None)
        return "xla_cpu_small_call" in program.lower(*arguments).as_text()

    assert fuses() == can_fuse()
    assert "xla_cpu_small_call" not in jax.jit(nested).lower(*arguments).as_text()
    monkeypatch.setattr(compiling, "_is_known", lambda *_: False)
    assert not fuses()


def alone_and_wide(function, *arguments):
    yield jit(function)(*arguments)
    yield jit(jax.vmap(function))(*(np.stack([a, a]) for a in arguments))[1]


@pytest.mark.parametrize("dim", [1, 7, 20])
def test_weighted_scatter(dim):
    rows, weights = RANDOM.normal(size=(70, dim)), RANDOM.random(70)
    matrix = np.einsum("n,ni,nj->ij", weights, rows, rows)
    for scatter in alone_and_wide(small.weighted_scatter, weights, rows):
        np.testing.assert_allclose(scatter, matrix)


def test_normal_rows_are_those_of_normal():
    key, rows = draw.whiten(jax.random.key(0)), RANDOM.permutation(5000).astype(np.int32)
    drawn = draw.normal_rows(key, rows, 7)
    np.testing.assert_allclose(drawn, draw.normal(key, (5000, 7))[rows], rtol=2.1e-3)
    np.testing.assert_allclose(np.quantile(drawn, [0.01, 0.3]), norm.ppf([0.01, 0.3]), atol=0.06)


def test_packing_loses_nothing():
    tree = {
        "floats": np.array([[np.nan, -0.0], [5e-324, -np.inf]]),
        "narrow": np.float32([0.1]),
        "words": np.uint32([0, 2**32 - 1]),
        "flag": np.True_,
        "large": RANDOM.random(5000),
        "empty": np.zeros(0, np.int32),
    }
    packing = Packing.of(tree)
    through_a_program = jax.jit(lambda packed: packing.pack(packing.unpack(packed)))
    back = packing.unpack(jax.device_get(through_a_program(packing.pack(tree))))
    for name, leaf in tree.items():
        assert (back[name].shape, back[name].dtype) == (leaf.shape, leaf.dtype)
        assert back[name].tobytes() == leaf.tobytes()
