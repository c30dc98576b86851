"""What the numbers of a unit table must be multiplied by, to be in MW and in money per hour."""

from collections.abc import Mapping

from jecga._checks import InputError
from jecga.problems._dispatch.measures import MEGAWATTS, Measure, two_way_factor

# The power of MW in each role's unit. The others are outputs, with 1.
_EXPONENTS = {"quadratic": -2, "linear": -1, "frequency": -1, "constant": 0, "amplitude": 0}
_COSTS = "quadratic", "linear", "constant", "amplitude"
_SMALL = "quadratic", "frequency"


def factors_of(measures: Mapping[str, Measure], headers: Mapping[str, str]) -> dict[str, float]:
    """Return the factor of each role, given the measure and the header of each."""
    costs = [measures[role] for role in _COSTS if role in measures]
    if len(currencies := sorted({cost.currency for cost in costs if cost.currency})) > 1:
        raise InputError(f"its costs mix {' and '.join(currencies)}: convert all to one.")
    # Beside 'k$/h' alone, a cost that names no money may be in dollars or in thousands.
    moneys = {cost.money / (cost.hours or 1) for cost in costs if cost.money}
    plain_money = not moneys or 1 in moneys
    powers = sorted({measure.power for measure in measures.values() if measure.power})
    limits = {measures[role].power for role in ("pmin", "pmax")}
    factors = {}
    for role, measure in measures.items():
        column, exponent = f"column {headers[role]!r}", _EXPONENTS.get(role, 1)
        _check(role, measure, column)
        if role in _COSTS and not (measure.money or plain_money):
            raise InputError(
                f"{column} names no money, and another cost is not in plain money per hour. Add "
                "the unit to the header of each cost, as in 'b (k$/MWh)' or 'b ($/MWh)'."
            )
        power = measure.power or "MW"
        if exponent and not measure.power and powers not in ([], ["MW"]):
            # Outputs follow the limits, but a cost term may follow the limits or the other terms.
            if None in limits or len(limits) > 1 or (exponent < 0 and len(powers) > 1):
                raise InputError(
                    f"its headers use {' and '.join(powers)}, and {column} names no unit of "
                    "power. Add its unit, or convert all to MW."
                )
            power = measures["pmax"].power or power
        size = (measure.factor or 1) * (measure.money or 1) * (measure.radians or 1)
        factors[role] = size / (measure.hours or 1) * MEGAWATTS[power] ** exponent
    return factors


def _check(role: str, measure: Measure, column: str) -> None:
    factor = measure.factor or 1
    if factor > 1 if role in _SMALL else factor < 1 and not (measure.power or measure.money):
        raise two_way_factor(column, factor)
    if (
        measure.exponent not in (None, _EXPONENTS.get(role, 1))
        or (role not in _COSTS and (measure.money or measure.hours))
        or (role != "frequency" and measure.radians)
    ):
        raise InputError(
            f"{column} is read as {role.split()[0]}, and its measuring unit does not fit that. "
            "Correct the unit, or say what the column is with columns=."
        )
