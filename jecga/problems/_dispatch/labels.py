"""The factor and the measuring unit at the end of a label, as in 'a (x 1e-3 $/kW^2h)'.

Only the forms that the manual lists are read, and only whole. A search within free text can lead
to a refusal, but never to a factor.
"""

import math
import re
import unicodedata
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from jecga._checks import InputError

MEGAWATTS = {"W": 1e-6, "kW": 1e-3, "MW": 1.0, "GW": 1e3}
FACTOR_ROW = r"(?i:(scal(e|ing)\s?)?factors?|scale|multiplier)"
NUMBER_RUN = r"(\d[\d.,]*+[ ,;|]++-?){2}\d"  # such as a row under another delimiter
DECIMAL_OPTION = " Or give the decimal mark with decimal='.' or ',' (--option decimal=.)."
_LONGEST = 200  # characters of a label in which a measure is sought
_CURRENCIES = {"$": "USD", "US$": "USD", "€": "EUR", "£": "GBP", "₹": "INR", "RS": "INR"}
_FACTOR_WORDS = {"thousand": 1e3, "million": 1e6}
_MONEY = {"kilo": 1e3, "mega": 1e6, "currency": 1, "cents": 0.01, "day": 1 / 24}
# The power of MW in each role's unit. The other roles are outputs, with 1.
_EXPONENTS = {"quadratic": -2, "linear": -1, "frequency": -1, "constant": 0, "amplitude": 0}
_COSTS = "quadratic", "linear", "constant", "amplitude"

_MEASURE = re.compile(  # of a label without its spaces and brackets
    r"""(?:in)?
    (?: [x*]? (?P<factor> 1e[-+]?\d\d? | thousand | million | 1(?:000)+(?=\D)
                        | (?<=[x*]) (?:0\.0*1|10*) ) s? )?
    (?: (?: (?P<kilo>k) | (?P<mega>(?-i:M)) )??
        (?P<currency> (?:us|r)?\$ | [€£₹¥] | rs\.? | m?mbtu | gj | euro? | yuan | rmb
                    | usd|gbp|inr|cny|jpy|chf|sek|nok|dkk|pln|czk|rub|brl|aud|cad|krw|zar )
      | (?P<cents> cents? | ct | ¢ ) | (?P<degrees> deg | ° ) | rad )?
    (?: (?P<per> (?:/hr?)? / )? (?P<power>[kmg]?w)
        (?(per) (?:-?hr?)? (?P<squared>\^?2)? (?:[-.·]?hr?)? | (?: e | (?P<inverse>\^-1) )? ) )?
    (?: /(?: hr? | hour | (?P<day>day) ) )?""",
    re.IGNORECASE | re.VERBOSE,
)
_SCALING = re.compile(
    r"""10\ ?\^ | \b1(\.0*)?e[-+]?\d | '000 | \$000 | (?<!\d)/\ ?100+\b | \(%\)
    | (?<!\d)(?<!\d\ )(\bx|\*|\btimes|\bby)\ ?(10+|0[.,]0*1)\b | \b(in|of)\ 1[,.\ ]?000\b(?!\ ?MW)
    | (?<!\d\ )\b(hundred|thousand|[mb]illion|lakh|crore)(th)?s?\b | \bper\ ?cent | \bin\ %
    | \b([kt]|mm?)\ ?([$€£]|usd|eur) | [$€£][km]\b | \bcents?\b | ¢
    | \b10+\ ?([$€£]|usd|eur) | ([$€£w]/|\bper\ )(day|year|min)
    | (?<!\d\ )\b(?P<power>[kmg]w)h?2?\b | \b(kilo|giga|)watt | \bp\.?u\b | \bper[\ -]unit\b""",
    re.IGNORECASE | re.VERBOSE,
)


class Measure(NamedTuple):
    """What a label says about the size of its numbers. None stands for what it does not say."""

    factor: float | None = None
    money: float | None = None  # in plain money per hour: 1000 for k$/h, and 1/24 for $/day
    currency: str | None = None
    power: str | None = None  # a key of MEGAWATTS
    exponent: int | None = None  # of the power: -1 for $/MWh
    radians: float | None = None


def measure_of(text: str) -> Measure | None:
    """Read a text such as '(1000 $/h)'. Return None unless all of it is a factor or a unit."""
    # The 1 of '1/MW' goes too, since it would join the digits of a factor before it.
    bare = re.sub(r"(?<![^ (\[])1(?= ?/)|[ ()\[\]{}]|^ ?,|,(?=000)", "", _plain(text))
    match: Any = _MEASURE.fullmatch(re.sub("(?i)per", "/", bare).replace("10^", "1e"))
    if not match:
        return None
    factor, currency, power = match.group("factor", "currency", "power")
    money = [size for name, size in _MONEY.items() if match[name]]
    return Measure(
        factor and float(_FACTOR_WORDS.get(factor.lower(), factor)),
        math.prod(money) if money else None,
        currency and _CURRENCIES.get(currency.upper(), currency.upper()),
        power and power.upper().replace("K", "k"),
        power and (-2 if match["squared"] else -1 if match["per"] or match["inverse"] else 1),
        match["degrees"] and math.radians(1),
    )


def split_label(label: str) -> tuple[str, Measure]:
    """Split 'P_max (kW)' into the name 'P max' and its measure. Other words stay in the name."""
    text = re.sub(r"(?i)(min|max) ?/ ?([kmg]?w)$", r"\1 (\2)", _plain(label))  # as SI writes it
    # A number that merely follows a word is no factor: it needs a bracket or a sign.
    for gap in re.finditer(r"(?<=.)( ?(?=[(\[,*$€£])| (?=\D))", text[:_LONGEST]):
        name, measure = text[: gap.start()], measure_of(text[gap.end() :])
        if measure and not re.search(r"[(\[][^)\]]*$", name):
            return name, measure
    return text, Measure()


def key_of(label: str) -> str:
    """Return a label's name without case and spacing: 'P_max (MW)' and 'P(max)' give 'pmax'."""
    name = re.sub(r"[(\[](min|max)[)\]]", r"\1", split_label(label)[0].casefold())
    return re.sub(r"[-\s.,:{}]", "", name).replace("#", "no")


def scaling_words(text: str, power: str = "MW") -> str | None:
    """Return any words of a text that suggest a factor, or a unit of power other than `power`."""
    matches = _SCALING.finditer(_plain(text))
    return next((m[0] for m in matches if (m["power"] or "").lower() != power.lower()), None)


def merged(measures: Iterable[Measure], subject: str) -> Measure:
    """Return all that several labels say about the same numbers, or refuse a contradiction."""
    fields = _stated(measures)
    # The factor 1000 beside k$ may well say one thing twice.
    if max(map(len, fields)) > 1 or fields[0] & fields[1] - {1}:
        raise InputError(f"{subject} has two different factors or units: keep one.")
    return Measure._make(max(values, default=None) for values in fields)


def factors_of(measures: Mapping[str, Measure], headers: Mapping[str, str]) -> dict[str, float]:
    """Return what each column of a unit table is multiplied by, to be in MW and money per hour.

    The columns' measures and headers are given by role. Refuse measures that do not fit their
    column, or that leave the unit of another column open.
    """
    _, moneys, currencies, powers, *_ = _stated(measures.values())
    if len(currencies) > 1:
        raise InputError(f"its costs mix {' and '.join(sorted(currencies))}: convert all to one.")
    limit_power = measures["pmax"].power
    factors = {}
    for role, (factor, money, _, power, own_exponent, radians) in measures.items():
        column, exponent, factor = f"column {headers[role]!r}", _EXPONENTS.get(role, 1), factor or 1
        is_small = role in ("quadratic", "frequency")
        if factor > 1 if is_small else factor < 1 and not (power or money):
            raise two_way_factor(column, factor)
        if (
            own_exponent not in (None, exponent)
            or (money and role not in _COSTS)
            or (radians and role != "frequency")
        ):
            raise InputError(
                f"{column} is read as {role}, and its measuring unit does not fit that. Correct "
                "the unit, or say what the column is with columns=."
            )
        if role in _COSTS and not money and moneys and 1 not in moneys:
            raise InputError(
                f"{column} names no money, and another cost is not in plain money per hour. Add "
                "the unit to the header of each cost, as in 'b (k$/MWh)' or 'b ($/MWh)'."
            )
        if exponent and not power and powers - {"MW"}:
            if powers != {limit_power} or not measures["pmin"].power:
                raise InputError(
                    f"its headers use {' and '.join(sorted(powers))}, and {column} names no unit "
                    "of power. Add its unit, or convert all to MW."
                )
            power = limit_power
        size = factor * (money or 1) * (radians or 1)
        factors[role] = size * MEGAWATTS[power or "MW"] ** exponent
    return factors


def two_way_factor(subject: str, factor: float) -> InputError:
    """Return the refusal of a label like 'a x 1000', which often heads a thousand times a."""
    return InputError(
        f"{subject} has the factor {factor:g}, which sources use both to multiply and to divide. "
        f"Write (x {1 / factor:g}) if the numbers must be multiplied by that, or else convert them."
    )


def times(number: float, factor: float) -> float:
    """Return the product to 15 digits, so that 0.07 GW is 70 MW and such a demand can be met."""
    product = number if factor == 1 else float(f"{number * factor:.15g}")
    if math.isinf(product):
        raise InputError(f"{number:g} is too large once its factor is applied: correct it.")
    return product


def _stated(measures: Iterable[Measure]) -> list[set[Any]]:
    """Return, for each field of a `Measure`, the different values that these measures give it."""
    return [set(values) - {None} for values in zip(Measure(), *measures, strict=True)]


def _plain(label: str) -> str:
    """Return a label with ^ before each exponent, * for times, - for dashes, and no underscore."""
    text = re.sub("[\u207a\u207b\u2070\xb9\xb2\xb3\u2074-\u2079]+", r"^\g<0>", label)
    text = unicodedata.normalize("NFKC", text).replace("**", "^").replace("\xd7", "*")
    return " ".join(re.sub("[\u2010-\u2014\u2212]", "-", text).replace("_", " ").split())
