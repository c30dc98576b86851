"""An index past the end of an array is refused, unless what it reads is dropped."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from everyday_jax import DIM, GRID, overrun_in, own_jvp, runge_kutta
from jax import lax
from jax.extend import core
from support import needs_internals

from jecga import Problem
from jecga._box import checked_box
from jecga._user import indices
from jecga._user.folding import _RULES, folded

pytestmark = pytest.mark.usefixtures("quick_compile")
NEXT, INSIDE = np.arange(DIM) + 1, np.arange(DIM) < 3


@needs_internals
@pytest.mark.parametrize(
    "function",
    [
        lambda x: (x[0] + x[4] * jnp.linspace(0, 3, 12)).sum(),
        lambda x: (jnp.exp(-x[4] * GRID) * GRID).sum(),
        lambda x: jnp.where(GRID < 0.5, x[4], x[0]).sum(),
        lambda x: jnp.where(x[0] > 0.5, x[4], 0),
        lambda x: jnp.linalg.solve(jnp.array([[x[4], 1], [1, x[0]]]), x[:2]),
        lambda x: runge_kutta(x * x[4]),
        lambda x: jnp.interp(x[4], GRID, x),
        lambda x: x[jnp.linspace(0, 4, 5).astype(int)].sum(),
        lambda x: (x[NEXT] * jnp.arange(1.0, 5)).sum(),
        lambda x: x[jnp.where(INSIDE, 0, NEXT)].sum(),
        lambda x: jax.checkpoint(lambda y: y[4])(x),
        lambda x: own_jvp(x * x[4]),
    ],
)
def test_overruns_that_count(x64, function):
    assert "index 4 on" in overrun_in(function)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: jnp.where(jnp.arange(4.0) < 3, x[NEXT], 0),
        lambda x: jnp.where(jnp.sqrt(NEXT) < 2, x[NEXT], 0),
        lambda x: jnp.where(INSIDE & (x > 0), x[NEXT], 0),
        lambda x: x[NEXT] * jnp.linspace(1, 0, 4),
        lambda x: x[NEXT] * jnp.heaviside(3.0 - jnp.arange(4.0), 0.0),
        lambda x: x[NEXT] @ jnp.triu(jnp.ones((4, 4)), 1),
        lambda x: jax.jit(jnp.multiply)(x[NEXT], INSIDE),
        lambda x: x[NEXT].sum(where=INSIDE),
        lambda x: x[NEXT][:-1],
        lambda x: x[NEXT].at[-1].set(0),
        lambda x: jnp.stack([x[i + 1] for i in range(4)]) * INSIDE,
        lambda x: sum(jnp.where(i < 3, x[i + 1], 0) for i in range(4)),
        lambda x: sum(x[i + 1] * INSIDE[i] for i in range(4)),
        lambda x: lax.cond(False, lambda y: y, lambda _: x[0], x[4]),
        lambda x: lax.fori_loop(0, 2, lambda _, y: y + jnp.where(INSIDE, y[NEXT], 0), x),
    ],
)
def test_what_is_read_and_dropped_does_not_count(x64, function):
    assert not overrun_in(function)


def primitive(name, like=0):
    """One of another release of JAX, whose result is like that operand."""
    new = core.Primitive(name)
    new.def_abstract_eval(lambda *kinds, **_: kinds[like])
    return new.bind


@needs_internals
@pytest.mark.parametrize(
    "function",
    [
        lambda x: x[primitive("wrap")(jnp.asarray(NEXT))],
        lambda x: x[primitive("copy")(jnp.asarray(NEXT), modulo=4)],
        lambda x: primitive("choose", 1)(INSIDE, x[NEXT]),
        lambda x: primitive("choose", 1)(False, x[4]),
        lambda x: primitive("dynamic_slice")(x[:1], 4, slice_sizes=(1,), wrap=True),
        lambda x: primitive("gather")(x[NEXT], NEXT),
        lambda x: primitive("jit")(x[4], program=None),
        lambda x: primitive("scan")(x, body=None),
    ],
)
def test_what_cannot_be_followed_passes_and_hides_nothing(x64, function):
    assert not overrun_in(function)
    assert "index 5 on" in overrun_in(lambda x: function(x).sum() + x[5])


def test_numpy_folds_as_xla_computes(x64):
    def expressions(real, whole):
        pairs = (real, real[::-1] + 0.25), (whole, whole * 0 - 2), (whole, whole[::-1])
        results = [lax.div(*pair) for pair in pairs[:2]]
        for a, b in pairs:
            results += [a + b, a - b, a * b, -a, abs(a), lax.min(a, b), lax.max(a, b)]
            results += [a < b, a <= b, a > b, a >= b, (a == b) | (a > 0), (a != b) & ~(a > 0)]
        results += [lax.round(real), jnp.rint(real), lax.floor(real), lax.ceil(real)]
        results += [real.astype(int), whole.astype(np.uint8), lax.select(whole > 0, real, -real)]
        results += [lax.slice(real, [1], [6], [2]), lax.dynamic_slice(real, [5], [3]), real[2]]
        table = jnp.stack([real, -real], 1).reshape(3, 4) + lax.broadcasted_iota(float, (3, 4), 1)
        results += [*jnp.unstack(table, axis=1), *jnp.split(table, [1]), jnp.array(real, copy=True)]
        return [*results, jnp.concatenate([table, table[0][None]]), *jax.device_put((real, whole))]

    given = np.array([-2.5, -0.5, 0.49999999999999994, 0.5, 1.5, 2.7]), np.arange(-3, 3) * 3
    with jax.disable_jit():
        jaxpr = jax.make_jaxpr(expressions)(*given).jaxpr
    names = [*jaxpr.invars, *(name for equation in jaxpr.eqns for name in equation.outvars)]
    every_step = core.jaxpr_as_fun(core.ClosedJaxpr(jaxpr.replace(outvars=names), []))
    known, seen = dict(zip(names, jax.device_get(jax.jit(every_step)(*given)), strict=True)), set()
    for equation in jaxpr.eqns:
        operands = [
            np.asarray(each.val) if isinstance(each, core.Literal) else known[each]
            for each in equation.invars
        ]
        if (results := folded(equation, operands)) is not None:
            seen.add(equation.primitive.name)
            for result, name in zip(results, equation.outvars, strict=True):
                np.testing.assert_array_equal(result, known[name], str(equation), strict=True)
    assert seen == set(_RULES)


@needs_internals
@pytest.mark.parametrize(
    ("function", "upper", "integer", "refusal"),
    [
        (lambda x: x[x[0].astype(int)], 7, True, r"index 7 on .* the bounds allow \[7"),
        (lambda x: x[jnp.round(x[1]).astype(int) - 5], 3, True, "index -5 on"),
        (lambda x: x[(2 * x).astype(int)].sum(), 2.5, False, "index 4 on"),
        (lambda x: x[x[0].astype(int)], 3, True, "^$"),
        (lambda x: x[jnp.floor(x[0]).astype(int)], 4, False, "^$"),
        (lambda x: x[jnp.clip(x[0], 0, 3).astype(int)], 7, True, "^$"),
        (lambda x: jnp.where(x[0] < 4, x[x[0].astype(int)], 9), 7, True, "^$"),
        (lambda x: x[x[0].astype(int)] * (x[0] < 4), 7, True, "^$"),
    ],
)
def test_indices_from_the_point_are_checked_at_corners(x64, function, upper, integer, refusal):
    corners = indices.corners_of(checked_box(0, upper, DIM, None, integer))
    assert not overrun_in(function)
    assert re.search(refusal, overrun_in(function, corners))


@needs_internals
def test_bounds_that_lead_past_a_table_get_a_warning_and_still_run():
    with pytest.warns(UserWarning, match=r"index 7 on an axis of length 4.*bounds allow \[7"):
        problem = Problem(lambda x: jnp.asarray(GRID)[x[0].astype(int)], 0, 7, dim=1, integer=True)
    assert problem.evaluate([[7]]) == GRID[-1]
