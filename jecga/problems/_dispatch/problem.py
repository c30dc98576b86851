"""Economic dispatch: valve points (Chen & Chen 2010, section 6), losses, ramps and zones."""

import importlib.resources
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from jecga import _checks
from jecga._checks import InputError
from jecga._cpu import on_cpu
from jecga._store.files import PathLike, absolute
from jecga._user.problem import Problem
from jecga.problems._dispatch.balance import Network, balance, balance_in, delivered
from jecga.problems._dispatch.loss_table import read_losses
from jecga.problems._dispatch.losses import Losses, check_gains
from jecga.problems._dispatch.measures import MEGAWATTS, times
from jecga.problems._dispatch.reach import haven_for, padded
from jecga.problems._dispatch.units import Fleet, Units, read_units
from jecga.problems._formulas import Scalar, Vector, abs_sin_pi

# Units: {demand in MW: least cost in $/h}, with the usual demand first.
SYSTEMS = {
    3: {850: 8234.0717},
    6: {1263: 15449.8995, 1100: 13284.8177},
    13: {1800: 17963.8292, 2520: 24169.9177},
    15: {2630: 32704.4501, 1950: 25379.4526},
    40: {10500: 121412.5355},
    140: {49342: 1658002.7254},
}


class UnitOutput(NamedTuple):
    unit: str
    output: float  # MW
    cost: float  # per hour


class Dispatch(Problem):
    """Share `demand` among units at the least fuel cost. Every evaluated point meets it."""

    def __init__(self, fleet: Fleet, demand: Any, losses: Losses | None, name: str) -> None:
        units, (lows, highs) = fleet.units, padded(fleet.segments)
        lower, upper = lows[:, 0], highs[:, -1]
        if losses is not None:
            check_gains(losses, lower, upper)
        if demand is None:
            least, most = delivered(lower, losses), delivered(upper, losses)
            raise InputError(
                f"{name} needs a demand: give demand= (--demand), from {least:g} to {most:g} MW."
            )
        self.demand = _checks.real_number("demand", demand)
        self.unit_names, self.losses = fleet.names, losses
        haven = haven_for(self.demand, fleet.segments, losses, name)
        arguments: tuple[Any, ...] = units, self.demand
        if losses is None and np.array_equal([lows.T, highs.T], [[units.pmin], [units.pmax]]):
            super().__init__(_cost, lower, upper, repair=balance, args=arguments, name=name)
        else:
            arguments += (Network(lows, highs, haven, losses),)
            super().__init__(_cost, lower, upper, repair=balance_in, args=arguments, name=name)

    def loss(self, outputs: Float[np.ndarray, " D"] | ArrayLike) -> float:
        """The MW that the network loses, and that the outputs supply beyond the demand."""
        power = self._check_rows(np.asarray(outputs, float)[None])[0]
        return 0.0 if self.losses is None else float(self.losses.at(power))

    def schedule(self, outputs: Float[np.ndarray, " D"] | ArrayLike) -> list[UnitOutput]:
        """A solution, unit by unit."""
        power = self._check_rows(np.asarray(outputs, float)[None])[0]
        with jax.enable_x64(True), on_cpu():
            costs = np.asarray(_unit_costs(power, self.args[0]))
        return list(map(UnitOutput, self.unit_names, power.tolist(), costs.tolist()))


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
    """The units in a CSV, TSV, xlsx, MATPOWER or PYPOWER file. At output P a unit costs

        quadratic P^2 + linear P + constant + |amplitude sin(frequency (pmin - P))|.

    Columns p0, up and down give ramp limits, and a column of zones such as "210-240; 350-380" gives
    prohibited outputs. The keywords after `losses` are for files that leave something open; the
    error for such a file says which.

    Args:
        demand: in MW. That of a MATPOWER or PYPOWER case defaults to the load at its buses.
        losses: a file of the coefficients B, and perhaps B0 and B00, in the order of the units.
        demand_unit: "W", "kW", "MW" or "GW", for a table in another unit than MW.
        loss_base: the MVA on which those are per unit, or "MW" if they are for outputs in MW.
        loss_sheet: their worksheet.
        columns: what headers mean, such as `{"a": "constant", "c": "quadratic", "loss": "ignore"}`.
        decimal: "." or ",".
        encoding: the code page of a file that is not Unicode.
        sheet: the worksheet to read.
    """
    fleet = read_units(absolute("table", table), columns, decimal, encoding, sheet)
    demand = fleet.load if demand is None else _in_megawatts(demand, demand_unit, fleet, table)
    coefficients = None
    if losses is not None:
        path, typical = absolute("losses", losses), _typical_outputs(fleet.units, demand)
        coefficients = read_losses(
            path, loss_base, fleet.names, typical, decimal, encoding, loss_sheet
        )
    elif (loss_base, loss_sheet) != (None, None):
        raise InputError("loss_base and loss_sheet describe a loss table: give it with losses=.")
    return Dispatch(fleet, demand, coefficients, Path(table).stem)


def built_in(size: int, demand: float | None = None) -> Dispatch:
    optima: dict[Any, float] = SYSTEMS[size]
    demand = next(iter(optima)) if demand is None else demand
    data, losses = importlib.resources.files(__package__) / "data", None
    with importlib.resources.as_file(data / f"units{size}.csv") as path:
        fleet = read_units(path, None, None, None, None)
    if (data / f"loss{size}.csv").is_file():
        with importlib.resources.as_file(data / f"loss{size}.csv") as path:
            losses = read_losses(path, None, fleet.names, fleet.units.pmax)
    problem = Dispatch(fleet, demand, losses, f"dispatch{size}")
    problem.optimum = optima.get(problem.demand)
    problem.accuracy = None if problem.optimum is None else 0.01
    return problem


def _unit_costs(power: Any, units: Units) -> Float[Array, " D"]:
    ripple = abs(units.amplitude) * abs_sin_pi(units.frequency / np.pi * (units.pmin - power))
    return (units.quadratic * power + units.linear) * power + units.constant + ripple


def _cost(power: Vector, units: Units, *_: Any) -> Scalar:
    return _unit_costs(power, units).sum()


def _in_megawatts(demand: Any, unit: str | None, fleet: Fleet, table: PathLike) -> float:
    """Refuse a demand without a unit that the table could meet in its own unit of power."""
    demand = _checks.real_number("demand", demand)
    if unit is not None:
        return times(demand, MEGAWATTS[_checks.one_of("demand_unit", unit, MEGAWATTS)])
    own = times(demand, MEGAWATTS[fleet.power])
    if own != demand and fleet.units.pmin.sum() <= own <= fleet.units.pmax.sum():
        raise InputError(
            f"{table} is in {fleet.power}, so demand={demand:g} may be in {fleet.power} or in MW. "
            f"Say which with demand_unit={fleet.power!r} or 'MW' "
            f"(--option demand_unit={fleet.power}). Outputs are reported in MW."
        )
    return demand


def _typical_outputs(units: Units, demand: float | None) -> Float[np.ndarray, " D"]:
    """All units at one share of their range, which adds up to the demand if there is one."""
    room, share = units.pmax - units.pmin, 0.5
    if demand is not None and room.any():
        share = (demand - units.pmin.sum()) / room.sum()
    return units.pmin + np.clip(share, 0.1, 1) * room
