"""With `compile=True`, the search's steps are programs that have the model traced into them.

The model is traced anew for each fit. All that it closes over becomes arguments of the programs, as
do the bounds and the data, so a program serves any later fit whose trace has the same operations.
"""

import contextlib
import dataclasses
import functools
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jecga._batch.programs.compiling import compiler_options
from jecga._checks import InputError
from jecga._fit.arrays import as_jax
from jecga._fit.model import Model
from jecga._fit.residuals import Moved, Residuals
from jecga._fit.shapes import Curves, Function, Points, Values, Vectors, finite_or, in_chunks
from jecga._kernels.control import separately
from jecga._kernels.jaxprs import core, with_numbers_as_inputs
from jecga._kernels.lapack import without_deadlocks
from jecga._kernels.target import tracing_for
from jecga._user.indices import may_overrun
from jecga._user.modes import call_in
from jecga._user.tracing import code_of, digest_of_numbers, traced

_REMEDY = "leave out compile=True, to have it simply called"
# These more than halve the time to compile, and the programs run as fast.
_FOR_A_CPU: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
}
_MOST_PROGRAMS = 64  # that are kept. A fit has up to five.
_NUMBERS, _MOST_ROWS = 1 << 18, 128  # in a call of the model alone
_trusted: set[int] = set()


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Operations:
    """A model's traced operations, which equal any others with the same `code`."""

    code: int
    run: Function = dataclasses.field(compare=False)  # takes flat numbers, parameters and x
    size: int  # of its result
    may_overrun: bool  # it has an index that JAX would clamp


class Traced(NamedTuple):
    """A model as JAX has traced it."""

    numbers: list[Any]  # all that it closes over
    x: Any  # the predictors of one data set if each has its own, and otherwise None
    operations: Operations

    def at(self, values: list[Any], x: Any) -> Any:
        """Return its predictions, from inside a program.

        The values are kept apart, so that JAX sees which of them a term does not depend on.
        """
        own = self.x if x is None else x
        return self.operations.run(*jax.tree.leaves((self.numbers, values, own)))[0]

    def rows(self, values: Values, x: Any) -> Any:
        """Return its predictions for each row of `values` and of any `x`, from inside a program."""
        return jax.vmap(lambda point, own: self.at([*point], own))(values, x)

    def curves(self, values: Values, x: Any = None, charged: bool = False) -> np.ndarray:
        """Return its predictions for each row of `values` and of any `x`, by a program."""
        width = int(np.clip(_NUMBERS // self.operations.size, 1, _MOST_ROWS))
        program = functools.partial(_program(Traced.rows, False, self.operations), self)
        return in_chunks(program, (values, x), width, padded=True)


def traced_model(model: Model, batched: bool) -> Traced:
    """Trace a model, or refuse it. If `batched`, its predictors are arguments too."""
    point, x = model.parameters.drawn(1)[0], model.given if batched else None

    def predicted(_: Any, values: list[Any], x: Any) -> Any:
        def called(values: list[Any], x: Any) -> Any:
            own = as_jax(model.given) if x is None else x
            return model.parameters.call(model.function, own, values, jnp)

        return jnp.asarray(call_in(model.x64, called, values, x))

    def unpacked(*leaves: Any) -> list[Any]:
        return [predicted(None, *jax.tree.unflatten(jax.tree.structure(([*point], x)), leaves))]

    try:
        program, result, code = traced(predicted, "The model", (_Sized(point.shape), [*point], x))
    except InputError as error:
        raise InputError(f"{error}\nOr {_REMEDY}.") from error
    run, numbers = unpacked, list[Any]()
    if core:
        program, numbers = with_numbers_as_inputs(program)
        run, code = core.jaxpr_as_fun(program), code_of(program, digest_of_numbers(program))
    operations = Operations(code, run, result.size, may_overrun(program))
    return Traced([jnp.array(each) for each in numbers], x, operations)


def trust(model: Model, trace: Traced) -> None:
    """Note that a model's plain calls have agreed with its trace, and needed no other settings."""
    if model.x64 and model.given is model.x:
        _trusted.add(_identity(model, trace))


def trusted_trace(model: Model, batched: bool) -> Traced | None:
    """Trace a model that has not been called yet, and return that if it is trusted already."""
    with contextlib.suppress(InputError):
        if _trusted and _identity(model, trace := traced_model(model, batched)) in _trusted:
            return trace
    return None


def _identity(model: Model, trace: Traced) -> int:
    """Return a hash of a model's Python code and of the operations that it was traced to."""
    return hash((getattr(model.function, "__code__", None), trace.operations.code))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Sized:
    """Stands for the point in a trace, where each parameter is an argument of its own."""

    shape: tuple[int, ...]


def check_traced(model: Model, residuals: Residuals, values: Values) -> None:
    """Refuse a model that gives other values on JAX's arrays than on NumPy's."""
    plain, ours = (
        residuals.form.flattened(each.curves(values[None])) for each in (model, residuals.model)
    )
    size = abs(finite_or(plain, 0)).max()
    if not np.allclose(ours, plain, 0, max(1e-6, 100 * residuals.precision) * size, True):
        raise InputError(
            "The model gives other values with JAX's arrays than with NumPy's, as an operation "
            f"in place may do: {_REMEDY}."
        )


class CompiledResiduals(Residuals):
    """The residuals of a `Traced` model."""

    compiled: ClassVar[bool] = True

    def bound(self, step: Function) -> Function:
        """Return a step of the search as a program, with these residuals as first argument."""
        return functools.partial(_program(step, self.gpu, jax.tree.structure(self)), self)

    def _predicted(
        self, points: Points, x: Any, columns: slice, moved: Moved, wanted: Any
    ) -> Curves:
        """Return the model's values with `columns` set to each row of `moved`, wanted or not."""

        def at(point: Points, own: Vectors, x: Any) -> Curves:
            values, free = [*self.fixed], [*point[: columns.start], *own, *point[columns.stop :]]
            for place, value in zip(self.order, free, strict=True):
                values[place] = value
            return self.form.flattened(self.model.at(values, x)[None])[0]

        predicted = jax.vmap(at, (None, 0, None))
        for _ in range(points.ndim - 2):
            predicted = jax.vmap(predicted, (0, 0, None))
        # Or else XLA would compute the model anew inside each sum that reads it.
        return separately(lambda: jax.vmap(predicted)(points, moved, x))


_FIELDS = [field.name for field in dataclasses.fields(Residuals)]
_ARGUMENTS = _FIELDS.index("order")
jax.tree_util.register_dataclass(CompiledResiduals, _FIELDS[:_ARGUMENTS], _FIELDS[_ARGUMENTS:])


@functools.lru_cache(_MOST_PROGRAMS)
def _program(step: Function, gpu: bool, key: Any) -> Function:
    """Return a step jitted. Each `key` has its own, whose programs are freed along with it."""
    guarded = tracing_for(gpu)(without_deadlocks(step))
    return jax.jit(guarded, compiler_options=compiler_options(**{} if gpu else _FOR_A_CPU))
