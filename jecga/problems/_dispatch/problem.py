"""Economic dispatch with valve-point loading (Chen & Chen 2010, section 6)."""

import importlib.resources
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from numpy.typing import ArrayLike

from jecga import _checks
from jecga._checks import InputError
from jecga._files import PathLike
from jecga._problem import Problem
from jecga.problems._dispatch.units import Units, read_units
from jecga.problems._formulas import Scalar, Vector, abs_sin_pi

# Units: {demand in MW: least cost in $/h}, with the usual demand first.
SYSTEMS = {
    3: {850: 8234.0717},
    13: {1800: 17963.8292, 2520: 24169.9177},
    40: {10500: 121412.5355},
}


class UnitOutput(NamedTuple):
    unit: str
    output: float  # MW
    cost: float  # per hour


class Dispatch(Problem):
    """Share `demand` among units at the least fuel cost. Every evaluated point meets it."""

    def __init__(self, names: list[str], units: Units, demand: Any, name: str) -> None:
        least, most = units.pmin.sum(), units.pmax.sum()
        if demand is None:
            raise InputError(
                f"{name} needs a demand: give demand= (--demand), from {least:g} to {most:g} MW."
            )
        self.demand = _checks.real_number("demand", demand)
        slack = 1e-12 * most  # for the rounding of the sums
        if not least - slack <= self.demand <= most + slack:
            raise InputError(
                f"demand={self.demand:.10g} is outside what the units of {name} can supply: "
                f"give {least:.10g} to {most:.10g} MW."
            )
        self.unit_names = names
        arguments = units, self.demand
        super().__init__(_cost, units.pmin, units.pmax, repair=_balance, args=arguments, name=name)

    def schedule(self, outputs: Float[np.ndarray, " D"] | ArrayLike) -> list[UnitOutput]:
        """A solution, unit by unit."""
        power = self._check_rows(np.asarray(outputs, float)[None])[0]
        with jax.enable_x64(True):
            costs = np.asarray(_unit_costs(power, self.args[0]))
        return list(map(UnitOutput, self.unit_names, power.tolist(), costs.tolist()))


def dispatch(
    table: PathLike,
    demand: float | None = None,
    *,
    columns: Mapping[str, str] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Dispatch:
    """The units in a CSV, TSV or xlsx file. At output P a unit costs

        quadratic P^2 + linear P + constant + |amplitude sin(frequency (pmin - P))|.

    The keywords are for files that leave something open; the error for such a file says which.

    Args:
        columns: what headers mean, such as `{"a": "constant", "c": "quadratic", "loss": "ignore"}`.
        decimal: "." or ",".
        encoding: the code page of a file that is not Unicode.
        sheet: the worksheet to read.
    """
    names, units = read_units(Path(table), columns, decimal, encoding, sheet)
    return Dispatch(names, units, demand, Path(table).stem)


def built_in(size: int, demand: float | None = None) -> Dispatch:
    resource = importlib.resources.files(__package__) / "data" / f"units{size}.csv"
    with importlib.resources.as_file(resource) as path:
        names, units = read_units(path, None, None, None, None)
    optima: dict[Any, float] = SYSTEMS[size]
    demand = next(iter(optima)) if demand is None else demand
    problem = Dispatch(names, units, demand, f"dispatch{size}")
    problem.optimum = optima.get(problem.demand)
    problem.accuracy = None if problem.optimum is None else 0.01
    return problem


def _unit_costs(power: Any, units: Units) -> Float[Array, " D"]:
    ripple = abs(units.amplitude) * abs_sin_pi(units.frequency / np.pi * (units.pmin - power))
    return (units.quadratic * power + units.linear) * power + units.constant + ripple


def _cost(power: Vector, units: Units, demand: Array) -> Scalar:
    return _unit_costs(power, units).sum()


def _balance(power: Vector, key: PRNGKeyArray, units: Units, demand: Array) -> Vector:
    """Equation 5 without its loop: each unit takes what those before it in a random order left."""
    missing = demand - power.sum()
    room = jnp.where(missing > 0, units.pmax - power, power - units.pmin)
    # Random words with the unit in their low bits: sorting one integer array is the fast shuffle.
    low_bits = np.uint32((1 << len(power).bit_length()) - 1)
    words = jax.random.bits(key, power.shape, np.uint32) & ~low_bits
    order = jnp.sort(words | np.arange(len(power), dtype=np.uint32), stable=False) & low_bits
    taken_before = jnp.cumsum(room[order]) - room[order]
    share = jnp.clip(abs(missing) - taken_before, 0, room[order])
    return power.at[order].add(jnp.sign(missing) * share)
