"""The segments of output that ramps and prohibited zones leave, and the demands they can meet."""

import math
from collections.abc import Iterable

import numpy as np

from jecga._checks import InputError
from jecga.problems._dispatch.model import Losses, PerUnit, Span, delivered
from jecga.problems._dispatch.repair import Network

_MOST_TRIED = 200_000  # choices of segments


def allowed_segments(
    zones: Iterable[Span],
    pmin: float,
    pmax: float,
    p0: float = 0,
    up: float = math.inf,
    down: float = math.inf,
    **_costs: float,
) -> list[Span]:
    """Return the ranges of output that one unit's limits, ramps and zones allow, ascending.

    The ramps limit the change from the previous output `p0`. A zone's own ends are allowed.
    """
    if pmin > pmax:
        raise InputError(f"pmin {pmin:g} is above pmax {pmax:g}. Correct or swap them.")
    if min(up, down) < 0:
        raise InputError("a ramp limit is negative: give its size, without a sign.")
    low, high = max(pmin, p0 - down), min(pmax, p0 + up)
    segments = []
    for start, end in sorted(zones):
        if start < end and start <= high:
            if low <= start:
                segments.append((low, start))
            low = max(low, end)
    if low <= high:
        segments.append((low, high))
    if not segments:
        raise InputError(
            "its ramps from p0 and its zones leave no output between pmin and pmax. Correct them, "
            "or remove a unit that is switched off."
        )
    return segments


def network_for(demand: float, segments: list[list[Span]], losses: Losses | None) -> Network:
    """Return the units' segments as arrays, with a choice of one each that can meet the demand.

    Refuse the demand if there is no such choice. More output always delivers more, so a depth-first
    search can drop every choice whose lowest and highest outputs do not enclose the demand.
    """
    most = max(map(len, segments))
    padded = [own + own[-1:] * (most - len(own)) for own in segments]
    lows, highs = np.moveaxis(np.array(padded, float), 2, 0)
    if losses is not None:
        _check_more_delivers_more(losses, lows[:, 0], highs[:, -1])
    # These two close in on the demand, as the nearest that can be met below and above it.
    below, above = delivered(lows[:, 0], losses), delivered(highs[:, -1], losses)
    rounding, reach = 1e-12 * abs(above), f"{below:.10g} to {above:.10g} MW"
    if not below - rounding <= demand <= above + rounding:
        raise InputError(f"demand={demand:.10g} is outside what the units supply: give {reach}.")
    units, widths = np.arange(len(segments)), highs[:, -1] - lows[:, 0]
    # A choice of -1 leaves a unit open, from the low of its first segment to the high of its last.
    stack = [[-(len(own) > 1) for own in segments]]
    for _ in range(_MOST_TRIED):
        if not stack:
            raise InputError(
                f"demand={demand:.10g} falls in a gap that the prohibited zones leave in the range "
                f"of {reach}: the nearest demands that can be met are {below:.10g} and "
                f"{above:.10g} MW."
            )
        chosen, options = np.array(stack.pop(), np.int32), []
        if chosen.min() >= 0:
            return Network(lows, highs, chosen, losses)
        unit = np.argmax(widths * (chosen < 0))  # the widest first: narrow ones can make amends
        for choice in range(len(segments[unit])):
            chosen[unit] = choice
            bottom = delivered(lows[units, chosen.clip(0)], losses)
            top = delivered(highs[units, chosen], losses)
            if top + rounding < demand:
                below = max(below, top)
            elif bottom - rounding > demand:
                above = min(above, bottom)
            else:
                options.append((min(demand - bottom, top - demand), chosen.tolist()))
        stack += [option for _, option in sorted(options)]
    raise InputError(
        f"No outputs outside the prohibited zones were found for demand={demand:.10g}, in "
        f"{_MOST_TRIED:,} tries: change it a little within {reach}, or narrow some zones."
    )


@np.errstate(all="ignore")
def _check_more_delivers_more(losses: Losses, low: PerUnit, high: PerUnit) -> None:
    """Refuse losses under which a further MW of output can lose a whole MW or more."""
    matrix, linear, constant = losses
    steepest = 2 * np.maximum(matrix * low, matrix * high).sum(1) + linear
    if not (steepest.max() < 1 and np.isfinite(constant)):
        raise InputError(
            f"With these losses, a further MW from unit {steepest.argmax() + 1} can lose "
            f"{steepest.max():.3g} MW, which no network does. Check the table's scale, and "
            "loss_base (100 for per unit on 100 MVA, or 'MW')."
        )
