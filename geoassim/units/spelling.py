"""Rewrite units as people spell them, so that UDUNITS reads what was meant."""

import re
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

from geoassim.units.udunits import cf_units

_SIGNS = str.maketrans(
    dict(zip("⁰¹²³⁴⁵⁶⁷⁸⁹⁻−–μµº˚·⋅", "0123456789---uu°°..", strict=True))
    | {"℃": "°C", "℉": "°F", "{": "", "}": ""}
)
# Whole spellings, in any letter case. To UDUNITS C is a coulomb, and mb a millibarn.
_WHOLE = {
    "hPa": "mb|hpa|millibars|mbar",
    "degC": "c|oc|celsius|centigrade",
    "degF": "f|fahrenheit",
    "K": "k",
    "Pa": "pa",
    "knot": "kts|kn|knots",
    "mi/h": "mph",
    "m s-1": r"ms\^?-1|mps|meters/second|m/sec",
    "ug m-3": r"ugm-?3|(ug/m3|micrograms/cubic meter) (lc|sc|\(lc\)|\(25 c\))",
    "km/h": "kph|kmh|kmph",
    "m": "gpm|meters msl",
    "dam": "gpdm|gpdam",
    "mol/mol": "ppv|v/v|vmr|mole fraction",
    "ppm": "ppmv?|parts per million",
    "ppb": "ppbv?|parts per billion",
    "pptv": "parts per trillion",
    "1e-3": "parts per thousand|per ?mille?|‰",
    "mg/kg": "ppm[mw]",
    "ug/kg": "ppb[mw]",
    "DU": r"du|d\.u\.|dobson units?|dobsons",
    "%": "pct|per cent|(%|percent) ?(rh|relative humidity)",
    "1": r"\(0 - 1\)|fraction|dimensionless|unitless",
    "degree": "deg|°|(deg|degrees?|°) ?(t|true|compass)",
    "degrees_north": "(deg|degrees?|°) ?n(orth)?",
    "degrees_east": "(deg|degrees?|°) ?e(ast)?",
    "dBZ": "dbz",
}
_DEGREES = r"(?:\bdeg(?:rees?|s|\.)?|°)"
# Parts that UDUNITS would read as something else, such as an angle times a kelvin.
_MISREAD = {
    rf"(?i)(?:{_DEGREES} ?|\bdeg\. )(?:c|cel[sc]ius|centigrade)\b": "degC",
    rf"(?i)(?:{_DEGREES} ?|\bdeg\. )(?:f|fahrenheit)\b": "degF",
    rf"(?i)(?:{_DEGREES} ?|\bdeg\. )(?:k|kelvin)\b": "K",
    r"(?i)^tenths? (?:of )?(?:an? )?": "0.1 ",
    r"(?i)\b(?:nmi|nautical mi(?:les?)?)\b|^NM$": "nautical_mile",
    r"(?i)\b(in|mm)(?:ch|ches)? ?(?:of )?\(?(?:hg|mercury)\b\)?": lambda m: f"{m[1].lower()}Hg",
    r"(?i)\bmillimet(?:er|re)s? (?:of )?\(?(?:hg|mercury)\b\)?": "mmHg",
    r"\bmb\b": "hPa",
    r"^([cd])b$": r"\1bar",
    r"^ms(?=(?:\^|\*\*)?-[12]\b)": "m s",
    # The conditions of a measurement, or its instrument.
    r"(?i) \(?(?:lc|sc|stp|ntp|dry(?: air)?|rainfall|a?msl|asl)\)?$| \(\d+ ?(?:deg)?c\)$": "",
    r"(?i)(g ?[/.]?m-?3) \([a-z.]{3,}[a-z. ]*\)$": r"\1",
}
# Parts that UDUNITS cannot read at all.
_UNREAD = {
    r"(?i)\b(?:statute mi(?:les?)?)\b|^SM$": "mi",
    r"(?i)\b(?:cubic|cu\.?) ([a-z]+)": r"\g<1>3",
    r"(?i)\b(?:square|sq\.?) ([a-z]+)": r"\g<1>2",
    r"(?i) per ": "/",
    r"(?i)\bdeg\b": "degree",
    r"(?<=\d)(?=[A-Za-z])(?![eE][-+]?\d)": " ",
}
# Symbols whose letter case files do not keep, and which they run together.
_SYMBOLS = "ng ug mg g kg um mm cm m km ft in mi s sec min h hr day yr Pa hPa kPa mbar W J K L mL"
_SYMBOLS += " mol mmol umol nmol molec kt ppm ppb ppt sr"
_BY_LOWER_CASE = {symbol.lower(): symbol for symbol in _SYMBOLS.split()}
_ZEROS = {"degC": ("K", 273.15), "degF": ("degR", 459.67)}
_NUMBER = r"\d*\.?\d+(?:[eE][-+]?\d+)?"
DIFFERENCE = "delta_"  # before a temperature's units, as Pint has it


@lru_cache(maxsize=1024)
def udunits(text: str) -> cf_units.Unit | None:
    """What UDUNITS makes of a text as it stands."""
    try:
        with cf_units.suppress_errors():
            unit = cf_units.Unit(text)
    except ValueError:
        return None
    return unit if unit.is_udunits() else None


@lru_cache(maxsize=1024)
def spelled_for_cf(units: str) -> str:
    """The spelling of `units` that UDUNITS reads as it was meant, if there is one."""
    text = " ".join(units.translate(_SIGNS).split()).removeprefix(DIFFERENCE)
    for unit, spellings in _WHOLE.items():
        if re.fullmatch(spellings, text, re.IGNORECASE):
            return unit
    mended = _replaced(text, _MISREAD)
    if mended.isupper() or udunits(mended) is None:
        mended = re.sub(r"([A-Za-z]+)((?:\^|\*\*)?-)?", _symbol, _replaced(mended, _UNREAD))
    mended = _with_its_zero(mended)
    return text if udunits(mended) is None else mended


def is_misread(text: str) -> bool:
    """Whether UDUNITS finds a product where none was meant, as in "degrees Brix" or "degC*10"."""
    times_a_unit = r"[ .*]+(?!per\b)[A-Za-z]+\b(?!(?:\^|\*\*)?-)"
    return bool(re.search(rf"(?i){_DEGREES}{times_a_unit}|^deg_?[CF] ?[*x] ?\d", text))


def _replaced(text: str, parts: Mapping[str, Any]) -> str:
    for pattern, replacement in parts.items():
        text = re.sub(pattern, replacement, text)
    return text


def _symbol(match: re.Match[str]) -> str:
    """A word in its proper case, or the two symbols that it joins, as in "kgm-2"."""
    word, minus = match[1], match[2] or ""
    # In capitals PA is a pascal and no petaampere, but a leading S is still a siemens.
    is_shouted = match.string.isupper() and (word != "S" or match.start() > 0)
    if udunits(word) is not None and not is_shouted:
        return match[0]
    if word.lower() in _BY_LOWER_CASE:
        return _BY_LOWER_CASE[word.lower()] + minus
    for cut in range(1, len(word)) if minus else ():
        pair = [_BY_LOWER_CASE.get(part.lower(), "") for part in (word[:cut], word[cut:])]
        if all(pair):
            return " ".join(pair) + minus
    return match[0]


def _with_its_zero(text: str) -> str:
    """UDUNITS forgets where a scale begins once it is multiplied, as in "0.1 degC"."""
    scale = r"(?:deg(?:rees?)?_?)?(?P<scale>C|F|[cC]elsius|[fF]ahrenheit)"
    if match := re.fullmatch(rf"({_NUMBER}) ?[ *.]? ?{scale}", text):
        step = float(match[1])
    elif match := re.fullmatch(rf"{scale} ?/ ?(10+)", text):
        step = 1 / float(match[2])
    if not match or not step:
        return text
    units, zero = _ZEROS[f"deg{match['scale'][0].upper()}"]
    return f"({step:g} {units}) @ {zero / step:.12g}"
