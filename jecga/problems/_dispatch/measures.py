"""The factor and the measuring unit at the end of a label, as in 'a (x 1e-3 $/kW^2h)'.

Only the forms that the manual lists are read, and only whole. A search within free text can lead
to a refusal, but never to a factor.
"""

import functools
import math
import re
import unicodedata
from typing import NamedTuple

from jecga._checks import InputError

MEGAWATTS = {"W": 1e-6, "kW": 1e-3, "MW": 1.0, "GW": 1e3}
FACTOR_ROW = r"(?i)(scal(e|ing) ?)?factors?|scale|multiplier"
DECIMAL_OPTION = " Or give the decimal mark with decimal='.' or ',' (--option decimal=.)."
NUMBER_RUN = r"(\d[\d.,]*+[ ,;|]++-?){2}\d"  # such as a row under another delimiter
_LONGEST = 200
_CURRENCIES = {"$": "usd", "us$": "usd", "\u20ac": "eur", "\xa3": "gbp", "\u20b9": "inr"}
_CURRENCIES |= {"rs": "inr", "rs.": "inr", "mmbtu": "mbtu", "euro": "eur", "r$": "brl"}
_CODES = "usd|eur|gbp|inr|\xa5|cny|jpy|chf|sek|nok|dkk|pln|czk|rub|brl|aud|cad|krw|zar|mbtu"
_CODES += "|yuan|rmb|gj"
_WORDS = {"thousand": 1e3, "million": 1e6}
_MEASURE = re.compile(  # of a label without its spaces and brackets
    rf"""(?:in)?
    (?: [x*]? (?: (?:10\^|1e)(?P<exponent>[-+]?\d\d?) | (?P<word>thousand|million)s? )
      | (?: [x*] | (?=1(?:,?000)*[^\d,]) ) (?P<digits>0\.0*1|10*(?:,000)*) )?
    (?: (?P<output>[kmg]?w)e?
      | (?: (?P<prefix>k|(?-i:M))?? (?P<currency>{"|".join(map(re.escape, _CURRENCIES))}|{_CODES})
          | (?P<cents>cents?|ct|\xa2) | (?P<degrees>deg|\xb0) | rad )?
        (?: (?:/hr?)? /(?P<per>[kmg]?w) (?:-?hr?)? (?P<squared>\^?2)? (?:[-.\xb7]?hr?)?
          | (?P<inverse>[kmg]?w)\^-1 )? )
    (?: /(?: hr? | hour | (?P<day>day) ) )?""",
    re.IGNORECASE | re.VERBOSE,
)
_SCALING = re.compile(
    r"""10\ ?\^ | \b1(\.0*)?e[-+]?\d | '000 | \$000 | (?<!\d)/\ ?100+\b | \(%\)
    | (?<!\d)(?<!\d\ )(\bx|\*|\btimes|\bby)\ ?(10+|0[.,]0*1)\b | \b(in|of)\ 1[,.\ ]?000\b(?!\ ?MW)
    | (?<!\d\ )\b(hundred|thousand|[mb]illion|lakh|crore)(th)?s?\b | \bper\ ?cent | \bin\ %
    | \b([kt]|mm?)\ ?([$\u20ac\xa3]|usd|eur) | [$\u20ac\xa3][km]\b | \bcents?\b | \xa2
    | \b10+\ ?([$\u20ac\xa3]|usd|eur) | ([$\u20ac\xa3w]/|\bper\ )(day|year|min)
    | (?<!\d\ )\b(?P<power>[kmg]w)h?2?\b | \b(kilo|giga|)watt | \bp\.?u\b | \bper[\ -]unit\b""",
    re.IGNORECASE | re.VERBOSE,
)


class Measure(NamedTuple):
    """What a label says about its numbers. None stands for what it does not say."""

    factor: float | None = None
    money: float | None = None  # 1000 for k$
    currency: str | None = None
    power: str | None = None  # a key of MEGAWATTS
    exponent: int | None = None  # of the power: -1 for $/MWh
    hours: float | None = None  # 24 for $/day
    radians: float | None = None


def measure_of(text: str) -> Measure | None:
    """Read a text such as '(1000 $/h)'. Return None unless all of it is a factor or a unit."""
    bare = re.sub(r"[\s()\[\]{}]|^\s*,", "", re.sub(r"(?i)\bper\b", "/", _plain(text)))
    if not (match := _MEASURE.fullmatch(bare)):
        return None
    part = {name: own.lower() for name, own in match.groupdict().items() if own}
    factor = _WORDS.get(part.get("word", ""))
    if "exponent" in part or "digits" in part:
        factor = float(part.get("digits", f"1e{part.get('exponent')}").replace(",", ""))
    money = 0.01 if "cents" in part else None
    if currency := part.get("currency"):
        money = {"k": 1e3, "m": 1e6}.get(part.get("prefix", ""), 1.0)
    power = part.get("output") or part.get("per") or part.get("inverse")
    exponent = 1 if "output" in part else -2 if "squared" in part else -1
    return Measure(
        None if bare.startswith("1/") else factor,
        money,
        currency and _CURRENCIES.get(currency, currency).upper(),
        next((name for name in MEGAWATTS if name.lower() == power), None),
        exponent if power else None,
        24 if "day" in part else None,
        math.pi / 180 if "degrees" in part else None,
    )


@functools.lru_cache(maxsize=1024)  # the search for a header asks about each cell many times
def split_label(label: str) -> tuple[str, Measure]:
    """Split 'P_max (kW)' into the name 'P max' and its measure. Other words stay in the name."""
    text = re.sub(r"(?i)(min|max) ?/ ?([kmg]?w)$", r"\1 (\2)", _plain(label))  # as SI writes it
    # A number that merely follows a word is no factor: it needs a bracket or a sign.
    for gap in re.finditer(r" ?(?=[(\[,*$\u20ac\xa3])| (?=\D)", text[:_LONGEST]):
        name, measure = text[: gap.start()], measure_of(text[gap.end() :])
        if name and measure is not None and not re.search(r"[(\[][^)\]]*$", name):
            return name, measure
    return text, Measure()


def key_of(label: str) -> str:
    """Return a label's name without case and spacing: 'P_max (MW)' and 'P(max)' give 'pmax'."""
    name = re.sub(r"[(\[](min|max)[)\]]", r"\1", split_label(label)[0].casefold())
    return re.sub(r"[-\s.,:{}]", "", name).replace("#", "no")


def scaling_words(text: str, power: str = "MW") -> str | None:
    """Find words in free text which suggest that numbers in `power` are not meant as written."""
    matches = _SCALING.finditer(_plain(text))
    return next((m[0] for m in matches if (m["power"] or "").lower() != power.lower()), None)


def combined(one: Measure, other: Measure, label: str) -> Measure:
    """Join what two labels say about the same numbers. A factor that both give counts once."""
    both = Measure._make(a if b is None else b for a, b in zip(one, other, strict=True))
    # 'x 1000' above 'k$' may well say one thing twice.
    twice = {both.factor, both.money}.isdisjoint({None, 1}) and both[:2] not in (one[:2], other[:2])
    if twice or any(a not in (None, b) for a, b in zip(one, both, strict=True)):
        raise InputError(f"{label} has two different factors or units: keep one.")
    return both


def two_way_factor(label: str, factor: float) -> InputError:
    """Return the refusal of a label like 'a x 1000', which often heads a thousand times a."""
    return InputError(
        f"{label} has the factor {factor:g}, which sources use both to multiply and to divide. "
        f"Write (x {1 / factor:g}) if the numbers must be multiplied by that, or else convert them."
    )


def times(number: float, factor: float) -> float:
    """The product is rounded, so that 0.07 GW is 70 MW and a demand at the limit can be met."""
    return number if factor == 1 else float(f"{number * factor:.15g}")


def _plain(label: str) -> str:
    """Write each exponent after ^, and each sign of multiplication as *."""
    text = re.sub("[\u207a\u207b\u2070\xb9\xb2\xb3\u2074-\u2079]+", r"^\g<0>", label)
    text = unicodedata.normalize("NFKC", text).replace("**", "^").replace("\xd7", "*")
    return " ".join(re.sub("[\u2010-\u2014\u2212]", "-", text).replace("_", " ").split())
