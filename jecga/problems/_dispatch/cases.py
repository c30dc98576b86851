"""The generators of a MATPOWER or PYPOWER case, as a unit table. Its network is ignored."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jecga._checks import InputError
from jecga._user.tables import Row

MATRICES = "bus", "gen", "gencost"
Matrix = (
    list[list[float]] | str
)  # its rows, with NaN for what is computed, or the code that sets it
# Columns of the format, counted from 0.
_BUS, _BUS_TYPE, _BUS_LOAD, _ISOLATED = 0, 1, 2, 4
_STATUS, _PMAX, _PMIN = 7, 8, 9
_MODEL, _TERMS, _POLYNOMIAL = 0, 3, 2
HEADER = ["unit", "pmin", "pmax", "quadratic", "linear", "constant"]


class Case(NamedTuple):
    kind: str
    rows: list[Row]  # under HEADER
    load: float | None  # MW, at the buses that are not isolated
    note: str = ""


def code_refusal(kind: str, what: str, code: str) -> InputError:
    return InputError(
        f"this {kind} case {what} in code, which jecga does not run "
        f"({' '.join(code[:200].split())[:70]!r}). Write it out with savecase."
    )


def case_from(kind: str, matrices: Mapping[str, Matrix], load_code: str) -> Case:
    """`load_code` is a statement that changes the loads, if there is one."""

    def known(name: str, numbers: Any) -> None:
        if np.isnan(numbers).any():
            raise InputError(
                f"this {kind} case lacks plain numbers in {name}. Write it out with savecase."
            )

    def matrix(name: str, least_columns: int) -> Float[np.ndarray, "rows columns"]:
        if isinstance(rows := matrices.get(name, []), str):
            raise code_refusal(kind, f"may set {name}", rows)
        # Rows of costs are often written without the zeros that would fill them up.
        widths = {len(row) for row in rows if row and not math.isnan(row[-1])}
        if len(widths) > 1 and name != "gencost":
            raise InputError(
                f"the rows of {name} in this {kind} case have {min(widths)} to {max(widths)} "
                "numbers: give all the same count."
            )
        table = np.full((len(rows), max([least_columns, *map(len, rows)])), math.nan)
        for index, row in enumerate(rows):
            table[index, : len(row)] = row
        return table

    generators, costs = matrix("gen", _PMIN + 1), matrix("gencost", _TERMS + 1)
    if not len(generators) or len(costs) not in (len(generators), 2 * len(generators)):
        raise InputError(
            f"this {kind} case has {len(generators)} rows in gen and {len(costs)} in gencost: "
            "each generator needs its cost."
        )
    buses = matrix("bus", _BUS_LOAD + 1)
    known("gen", generators[:, [_BUS, _STATUS]])
    known("bus", buses[:, [_BUS, _BUS_TYPE]])
    isolated = buses[:, _BUS_TYPE] == _ISOLATED
    in_service = generators[:, _STATUS] > 0
    cut_off = in_service & np.isin(generators[:, _BUS], buses[isolated, _BUS])
    rows = []
    obstacles: dict[str, list[str]] = {}
    for index in np.flatnonzero(in_service & ~cut_off).tolist():
        number, generator, cost = index + 1, generators[index].tolist(), costs[index].tolist()
        terms = cost[_TERMS + 1 :][: int(cost[_TERMS]) if 0 <= cost[_TERMS] < len(cost) else 0]
        known("gen", [generator[_PMIN], generator[_PMAX]])
        known("gencost", [cost[_MODEL], cost[_TERMS], *terms])
        if cost[_MODEL] != _POLYNOMIAL:
            obstacles.setdefault("piecewise-linear costs", []).append(str(number))
        elif len(terms) != cost[_TERMS]:
            obstacles.setdefault("fewer cost terms than it says", []).append(str(number))
        elif any(terms[:-3]):
            obstacles.setdefault("costs of a degree above 2", []).append(str(number))
        name = f"{number} (bus {generator[_BUS]:g})"
        rows.append(
            Row(number, [name, generator[_PMIN], generator[_PMAX], *[0, 0, 0, *terms][-3:]])
        )
    if obstacles:
        listed = "; ".join(
            f"{what} (generators {', '.join(own[:10])})" for what, own in obstacles.items()
        )
        raise InputError(f"this {kind} case has {listed}. Give polynomials of degree 2 at most.")
    load = math.nan if load_code else sum(buses[~isolated, _BUS_LOAD].tolist())
    note = " Its load is computed in code, and so is not known." * math.isnan(load)
    if cut_off.any():
        numbers = ", ".join(map(str, np.flatnonzero(cut_off)[:10] + 1))
        note += f" Generators at isolated buses are left out: {numbers}."
    return Case(kind, rows, load if len(buses) and math.isfinite(load) else None, note)
