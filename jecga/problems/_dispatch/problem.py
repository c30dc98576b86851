"""Economic dispatch: valve points (Chen & Chen 2010, section 6), losses, ramps and zones."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from jecga import _checks
from jecga._checks import InputError
from jecga._cpu import on_cpu
from jecga._store.files import PathLike, absolute
from jecga._user.problem import Problem
from jecga._user.tables import readings
from jecga.problems._dispatch.cases import read_case
from jecga.problems._dispatch.labels import MEGAWATTS, times
from jecga.problems._dispatch.loss_table import read_losses
from jecga.problems._dispatch.model import Fleet, Losses, PerUnit, Units
from jecga.problems._dispatch.repair import balance, balance_in_network
from jecga.problems._dispatch.segments import network_for
from jecga.problems._dispatch.unit_table import read_units
from jecga.problems._formulas import Scalar, Vector, abs_sin_pi

# The number of units: {demand in MW: least cost in $/h}, with the usual demand first.
SYSTEMS: dict[int, dict[float, float]] = {
    3: {850: 8234.0717},
    6: {1263: 15449.8995, 1100: 13284.8177},
    13: {1800: 17963.8292, 2520: 24169.9177},
    15: {2630: 32704.4501, 1950: 25379.4526},
    40: {10500: 121412.5355},
    140: {49342: 1658002.7254},
}
_DATA = Path(__file__).with_name("data")


class UnitOutput(NamedTuple):
    """One row of a schedule: a unit's name, its output in MW, and its cost per hour."""

    unit: str
    output: float
    cost: float


class Dispatch(Problem):
    """The problem of sharing a demand among generating units at the least fuel cost.

    A point has each unit's output, and is repaired to meet every constraint before it is evaluated.

    Attributes:
        demand: The demand in MW.
        unit_names: The units' names, in the order of the variables.
        losses: The coefficients of the transmission losses, or None.
    """

    def __init__(self, fleet: Fleet, demand: float, losses: Losses | None, name: str) -> None:
        """Make the problem, or refuse a demand that the units cannot meet."""
        self.demand, self.unit_names, self.losses = demand, fleet.names, losses
        units, network = fleet.units, network_for(demand, fleet.segments, losses)
        lows, highs, *_ = network
        repair: Any = balance_in_network
        args: Any = units, demand, network
        if losses is None and np.array_equal([*lows.T, *highs.T], units[:2]):
            repair, args = balance, args[:2]  # nothing narrows the limits pmin and pmax
        super().__init__(_cost, lows[:, 0], highs[:, -1], repair=repair, args=args, name=name)

    def loss(self, outputs: ArrayLike) -> float:
        """Return the MW that the network loses, which the units supply beyond the demand.

        Args:
            outputs: Each unit's output in MW, such as a row of `result.best_solution`.

        Raises:
            InputError: If there is not one output for each unit.
        """
        power = self._checked(outputs)
        return 0.0 if self.losses is None else float(self.losses.at(power))

    def schedule(self, outputs: ArrayLike) -> list[UnitOutput]:
        """Return a row for each unit, with its name as `unit`, its `output` and its `cost`.

        Args:
            outputs: Each unit's output in MW, such as a row of `result.best_solution`.

        Raises:
            InputError: If there is not one output for each unit.
        """
        power = self._checked(outputs)
        with jax.enable_x64(True), on_cpu():
            costs = _unit_costs(power, self.args[0]).tolist()
        return list(map(UnitOutput, self.unit_names, power.tolist(), costs))

    def _checked(self, outputs: ArrayLike) -> PerUnit:
        """Return the outputs as an array, or refuse them if there is not one for each unit."""
        return self._check_rows(np.asarray([outputs], float))[0]


def dispatch(
    table: PathLike,
    demand: float | None = None,
    *,
    losses: PathLike | None = None,
    demand_unit: str | None = None,
    loss_base: float | str | None = None,
    loss_sheet: str | None = None,
    columns: Mapping[str, str] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Dispatch:
    """Return the problem of sharing a demand among the generating units in a file.

    At output P a unit costs

        quadratic P^2 + linear P + constant + |amplitude sin(frequency (pmin - P))|.

    Columns p0, up and down give ramp limits, and a column of zones such as "210-240; 350-380" gives
    prohibited outputs. The keywords after `losses` are for files that leave something open; the
    error for such a file says which.

    Args:
        table: A CSV, TSV or xlsx table of the units, or a MATPOWER or PYPOWER case.
        demand: The demand in MW. That of a case defaults to the load at its buses.
        losses: A table of the coefficients B, and perhaps B0 and B00, in the order of the units.
        demand_unit: "W", "kW", "MW" or "GW", for a table in another unit than MW.
        loss_base: The MVA on which the losses are per unit, or "MW" if they are for outputs in MW.
        loss_sheet: The worksheet of the losses.
        columns: What headers mean, such as `{"a": "constant", "c": "quadratic", "loss": "ignore"}`.
        decimal: The decimal mark, "." or ",".
        encoding: The code page of a file that is not Unicode.
        sheet: The worksheet of the units.

    Returns:
        A `Problem` with a variable for each unit's output, and the methods `schedule` and `loss`.

    Raises:
        InputError: If a file cannot be read in just one way, or the demand cannot be met.

    Example:
        >>> problem = jecga.problems.dispatch("problems/units.csv", demand=850)
        >>> problem.unit_names
        ['North', 'River', 'Harbour']
    """
    path = absolute("table", table)
    fleet = read_case(path, encoding) or read_units(path, columns, decimal, encoding, sheet)
    if demand is None:
        demand, demand_unit = fleet.load, None
    demand = _in_megawatts(demand, demand_unit, fleet)
    coefficients = None
    if losses is not None:
        tables = readings(absolute("losses", losses), encoding, loss_sheet)
        coefficients = read_losses(tables, loss_base, fleet, demand, decimal)
    elif (loss_base, loss_sheet) != (None, None):
        raise InputError("loss_base and loss_sheet describe a loss table: give it with losses=.")
    return Dispatch(fleet, demand, coefficients, path.stem)


def built_in(size: int, demand: float | None = None) -> Dispatch:
    """Return the published test system of `size` units, with its optimum if that is known."""
    optima, losses = SYSTEMS[size], _DATA / f"loss{size}.csv"
    problem = dispatch(
        _DATA / f"units{size}.csv",
        next(iter(optima)) if demand is None else demand,
        losses=losses if losses.exists() else None,
    )
    problem.name, problem.optimum = f"dispatch{size}", optima.get(problem.demand)
    problem.accuracy = problem.optimum and 0.01
    return problem


def _unit_costs(power: Any, units: Units) -> Vector:
    """Return each unit's fuel cost at its output, with the ripple of its valve points."""
    ripple = abs(units.amplitude) * abs_sin_pi(units.frequency / np.pi * (units.pmin - power))
    return (units.quadratic * power + units.linear) * power + units.constant + ripple


def _cost(power: Vector, units: Units, *_: Any) -> Scalar:
    """Return the total fuel cost of the outputs, which is the objective."""
    return _unit_costs(power, units).sum()


def _in_megawatts(demand: Any, unit: str | None, fleet: Fleet) -> float:
    """Return the demand in MW. Refuse a missing one, or one that may be in the table's own unit."""
    least, most = fleet.units.pmin.sum(), fleet.units.pmax.sum()
    if demand is None:
        raise InputError(
            f"Dispatch needs a demand: give demand= (--demand). The units' limits add up to "
            f"{least:g} and {most:g} MW."
        )
    demand = _checks.real_number("demand", demand)
    own = times(demand, MEGAWATTS[_checks.one_of("demand_unit", unit or fleet.power, MEGAWATTS)])
    if unit:
        return own
    if own != demand and least <= own <= most:
        raise InputError(
            f"The table is in {fleet.power}, so demand={demand:g} may be in {fleet.power} or in "
            f"MW. Say which with demand_unit={fleet.power!r} or 'MW' "
            f"(--option demand_unit={fleet.power}). Outputs are reported in MW."
        )
    return demand
