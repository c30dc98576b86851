"""Refusing an answer that rests on an index out of range, of which JAX says nothing."""

import contextlib
import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jecga._checks import InputError
from jecga._fit.compiled import Traced
from jecga._fit.data import Form
from jecga._fit.model import Model
from jecga._fit.shapes import Curves, Mask, Values, taken
from jecga._user.indices import may_overrun, overrun


def check_indices(model: Model | Traced, form: Form, values: Values, x: Any, used: Mask) -> None:
    """Raise if a `used` residual rests on such an index, at any row of `values` and of `x`."""

    def plain(row: Any) -> Curves:
        # The model still gets numbers, so that only its operations of JAX's are traced.
        assert isinstance(model, Model)
        returned = model.result_at(values[row], model.given if x is None else taken(x, row))
        return jnp.where(used[row], form.flattened(returned[None]), 0)

    found = ""
    with contextlib.suppress(Exception):  # a plain model need not be traceable
        if isinstance(model, Traced):
            if model.operations.may_overrun:
                found = overrun(_used_values, form, model, values, x, used)
        elif isinstance(model.returned, jax.Array):
            for row in np.flatnonzero(used.any(axis=1)):
                function = jax.jit(functools.partial(plain, row))
                if may_overrun(jax.make_jaxpr(function)()):
                    found = found or overrun(operator.call, function)
    if found:
        raise InputError(
            f"The best fit rests on an index out of range: {found}. JAX silently reads another "
            "entry there, or drops a write. Indices count from 0: correct the model, narrow the "
            "bounds, or say what you mean with jnp.clip or mode=."
        )


def _used_values(form: Form, model: Traced, values: Values, x: Any, used: Mask) -> Curves:
    """Return a traced model's values at the residuals that are used, and 0 at the others."""
    curves = jax.lax.map(lambda row: model.at([*row[0]], row[1]), (values, x))
    return jnp.where(used, form.flattened(curves), 0)
