"""`minimize` optimizes the function that plain calls compute."""

import math
import os
import pty
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jecga
from jecga import InputError

pytestmark = pytest.mark.usefixtures("quick_compile")
SQUARE = [(-2, 2)] * 2
STAMPS = (1_700_000_000 + 45 * np.arange(2)).astype(np.int32)
# Each means something else to JAX, or nothing.
STATEMENTS = [
    "alias = x; alias -= {a}",
    "x[::-1][0] *= {a}",
    "x.sort()",
    "np.add(x, {a}, out=x)",
    "total += ((x - {a}) ** 2).sum()",
    "total += abs(x[0] * (stamps / 3600 - stamps[0] / 3600)[1] - {a})",
    "total += (stamps * 2.0**-30).sum() * x[1] ** 2",
    "total += x[x > {a}].sum()",
    "total += 1 if x[0] > {a} else 0",
    "total += isinstance(x, np.ndarray) * abs(x[1] - {a})",
    "total += np.float32(x[0] - {a}) ** 2",
    "total += stamps[int(x[0] > 0)] % 7",
    "try: total += math.log(x[0] - {a}) ** 2\n    except: total += 1e10",
    "total = np.ma.masked_greater(total, 3 + {a}).filled(np.nan)",
]


@given(
    st.lists(st.tuples(st.sampled_from(STATEMENTS), st.floats(-1, 1)), min_size=1, max_size=5),
    st.integers(0, 99),
)
def test_the_value_and_the_count_are_those_of_plain_calls(statements, seed):
    body = "".join(f"    {text.format(a=f'({a})')}\n" for text, a in statements)
    source = (
        f"def fun(x, stamps):\n    calls.append(1); total = 0.0\n{body}    return total + x @ x"
    )
    exec(source, names := {"np": np, "math": math, "calls": []})
    found = jecga.minimize(names["fun"], SQUARE, (STAMPS,), budget=300, seed=seed)
    assert len(names["calls"]) == found.nfev
    np.testing.assert_equal(found.fun, names["fun"](found.x.copy(), STAMPS))
    assert not found.compiled


def _updated(x, centre):
    return jnp.sum(x.at[0].add(-centre[0]) ** 2)


def _updating_its_data(x, centre):
    return jnp.sum((x - centre.at[1].set(0)) ** 2)


def _mapped(x, centre):
    return jax.vmap(lambda i: (x[i] - centre[i] * (i == 0)) ** 2)(jnp.arange(2)).sum()


@pytest.mark.parametrize("function", [_updated, _updating_its_data, _mapped])
def test_a_function_that_needs_jax_arrays_gets_them(function):
    calls = []

    def counted(x, centre):
        calls.append(x)
        return function(x, centre)

    found = jecga.minimize(counted, SQUARE, (np.array([0.1, 9]),), budget=100)
    assert found.x == pytest.approx([0.1, 0], abs=1e-7)
    assert found.nfev == len(calls)
    assert not any(isinstance(x, jax.core.Tracer) for x in calls)


@pytest.mark.parametrize(
    ("fun", "kind"), [(lambda x: x[2], IndexError), (lambda x: x.norm, AttributeError)]
)
def test_other_errors_are_the_users_own(fun, kind):
    with pytest.raises(kind) as raised:
        jecga.minimize(fun, SQUARE, budget=100)
    assert raised.value.partial_result.evaluations.tolist() == [1]


def test_floats_become_jax_arrays_too_but_changed_data_is_not_tried_again():
    def halving(x, data):
        data /= 2
        return _updated(x, data)

    found = jecga.minimize(
        lambda x, c: ((x - c.astype(float)) ** 2).sum(), SQUARE, (0.5,), budget=100
    )
    assert found.x == pytest.approx([0.5, 0.5])
    with pytest.raises(AttributeError, match="changed args"):
        jecga.minimize(halving, SQUARE, (np.ones(2),), budget=100)


def test_new_closures_compile_nothing(compiled):
    for centre in np.array([[0.1, 0.2], [0.7, -0.4]]):
        compiled.clear()
        found = jecga.minimize(lambda x, c=centre: ((x - c) ** 2).sum(), SQUARE, budget=300)
        assert found.x == pytest.approx(centre, abs=1e-6)
    assert compiled == []


@pytest.mark.parametrize("vectorized", [False, True])
def test_compiling_traces_and_makes_two_plain_calls(vectorized):
    plain = []

    def fun(x, centre, power):
        plain.extend([] if isinstance(x, jax.core.Tracer) else [x])
        return sum((x[i] - centre[i]) ** power for i in range(power))

    found = jecga.minimize(
        fun, SQUARE, (np.array([0.1, 0.2]), 2), budget=300, compile=True, vectorized=vectorized
    )
    assert (found.success, found.compiled, len(plain)) == (True, True, 2)
    assert found.nfev == found.result.evaluations[0]
    assert found.x == pytest.approx([0.1, 0.2], abs=1e-7)


def test_a_function_that_tracing_changes_is_no_success():
    def shifted(x):
        alias = x
        alias -= 1
        return (x**2).sum()

    def shifted_near_its_optimum(x):
        return jnp.where(x @ x < 1e-12, shifted(x.copy()), x @ x)

    with pytest.raises(InputError, match="leave out compile=True"):
        jecga.minimize(shifted, SQUARE, budget=300, compile=True)
    found = jecga.minimize(shifted_near_its_optimum, SQUARE, budget=300, compile=True)
    assert not found.success and "leave out compile=True" in found.message
    assert found.fun == pytest.approx(2, abs=1e-5)
    for fun, cause in (lambda x: x[2], "index 2"), (lambda x: math.sin(x[0]), "cannot be traced"):
        with pytest.raises(InputError, match=f"(?s){cause}.*leave out compile=True"):
            jecga.minimize(fun, SQUARE, compile=True)


def test_workers_get_the_function_once_and_compute_in_float64():
    pickled = []

    class Table:
        centre = 0.3

        def __reduce__(self):
            pickled.append(None)
            return float, (self.centre,)

    table = Table()
    found = jecga.minimize(
        lambda x: 1000.1 + jnp.sum((jnp.asarray(x) - table) ** 2), SQUARE, workers=2, budget=200
    )
    assert len(pickled) == 1
    assert found.fun == pytest.approx(1000.1 + np.sum((found.x - 0.3) ** 2), abs=1e-11)


SCRIPT = """
import sys, jax, numpy as np, jecga
data = np.array([0.123456789, 0.5])
fun = jax.jit(lambda x: ((x - data) ** 2).sum())
options = dict(algorithm=jecga.preset("simple", population_size=40), budget=400)
assert jecga.minimize(fun, [(0, 1)] * 2, cache=eval(sys.argv[1]), **options).fun < 0.01
assert jax.config.jax_compilation_cache_dir is None
"""


def said_on_a_terminal(home, cache):
    environment = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    environment |= {"HOME": str(home), "XDG_CACHE_HOME": str(home)}
    screen, terminal = pty.openpty()
    command = sys.executable, "-c", SCRIPT, str(cache)
    subprocess.run(command, env=environment, stderr=terminal, check=True)
    os.write(terminal, b"end")
    return os.read(screen, 10_000).decode()


def test_only_the_optimizers_programs_are_kept_and_compiling_them_is_announced(tmp_path):
    assert said_on_a_terminal(tmp_path, False).count("compiling") == 1
    assert not list(tmp_path.iterdir())
    assert said_on_a_terminal(tmp_path, True).count("kept for next time") == 1
    names = [path.name for path in tmp_path.rglob("*-cache")]
    assert any("exchange" in name for name in names)
    assert all(name.startswith("jit_jecga_") for name in names)
    assert said_on_a_terminal(tmp_path, True) == "end"
    (file := tmp_path / "file").touch()  # a home in which no folder can be made, even by root
    assert "kept" not in said_on_a_terminal(file, True)
