"""The columns of a unit table that narrow a unit's range: ramp limits and prohibited zones."""

import math
import re
from collections.abc import Mapping

from jecga._checks import InputError

BLANK = "", "-", "\u2013", "\u2014"
Span = tuple[float, float]


def parse_zones(text: str, decimal: str) -> list[Span] | None:
    """Read '210-240; 350-380' or '[210 240] [350 380]'. Return None for anything else."""
    if text.casefold() in (*BLANK, "none", "nil", "no", "[]", "0", "0.0"):
        return []
    number, dash = rf"\d++(?:[{decimal}]\d++)?+", r" ?(?:[-\u2013\u2014]|to) ?"
    zone = rf"{number}{dash}{number}|[\[(] ?{number}(?:{dash}|[,;] ?| ){number} ?[\])]"
    if not re.fullmatch(rf"(?:(?:{zone})(?:[ ,;|/]|and)*+)+", text):
        return None
    ends = [float(end.replace(",", ".")) for end in re.findall(number, text)]
    zones = list(zip(ends[::2], ends[1::2], strict=True))
    return zones if all(start <= end for start, end in zones) else None


def allowed_segments(values: Mapping[str, float], zones: list[Span]) -> list[Span]:
    """What the ramps and the zones leave of a unit's range. A zone's own ends are allowed."""
    low, high = values["pmin"], values["pmax"]
    if not all(map(math.isfinite, values.values())):
        raise InputError("it is too large once its factors are applied: correct them.")
    if low > high:
        raise InputError(f"pmin {low:g} is above pmax {high:g}. Correct or swap them.")
    up, down = (values.get(role, math.inf) for role in ("up", "down"))
    if min(up, down) < 0:
        raise InputError(f"a ramp limit is {min(up, down):g}: give its size, without a sign.")
    if "p0" in values:
        low, high = max(low, values["p0"] - down), min(high, values["p0"] + up)
    if low > high:
        raise InputError(
            f"from p0 = {values['p0']:g}, its ramps cannot reach pmin {values['pmin']:g} to pmax "
            f"{values['pmax']:g}. Correct them, or remove a unit that is switched off."
        )
    segments, first = [], low
    for start, end in sorted(zone for zone in zones if zone[0] < zone[1] and zone[0] <= high):
        if low <= start:
            segments.append((low, start))
        low = max(low, end)
    segments += [(low, high)] * (low <= high)
    if not segments:
        raise InputError(f"its zones cover all of {first:g} to {high:g} MW: narrow them.")
    return segments
