"""What a quantity is, and its units, as far as its name tells."""

import re
from collections.abc import Iterable

import numpy as np

from geoassim.errors import listing, option
from geoassim.observations.readers.cells import Columns, some_rows
from geoassim.observations.readers.columns import name_words, words
from geoassim.observations.readers.request import NoValuesError
from geoassim.observations.table import groups
from geoassim.units import are_known

# Patterns for the words by which files name a quantity.
_PLAIN_NAMES = {
    "ozone": r"ozone?|o3|column ?o3",
    "no2": r"no2|nitrogen dioxide",
    "no": r"no|nitric oxide|nitrogen monoxide",
    "nox": r"nox( as no2)?|nitrogen oxides( as nitrogen dioxide)?|oxides of nitrogen",
    "so2": r"so2|sul(f|ph)ur dioxide",
    "co": r"co|carbon monoxide",
    "co2": r"co2|carbon dioxide",
    "ch4": r"ch4|methane",
    "nh3": r"nh3|ammonia",
    "benzene": r"c6h6|benzene",
    "pm25": r"pm ?2 ?5( local conditions| particulate matter)?",
    "pm10": r"pm ?10( total 0 10um stp| particulate matter)?",
    "temperature": r"((air|outdoor|ambient) )?temp(erature)?( [cfk])?|tmp[cf]?|atmp|tair",
    "dewpoint": r"dew ?point( temperature)?( [cfk])?|dewp|dwp[cf]",
    "humidity": r"(relative )?humidity|rh|rhum|relh",
    "precipitation": r"precip(itation)?|prcp|rain(fall)?",
}
_PLAINLY_UNITS = re.compile(
    r"(0\.0*1 )?(pp[mbt]v?|parts per .*|[mnuµμ]g ?[/.]? ?m.{1,3}|micrograms.*|celsius|fahrenheit"
    r"|(°|deg(rees)? ?)[cfk]\w*|kelvin|hpa|mbar|millibars?|m/s|m s-1|km/h|knots|dobson.*)|0\.1 mm",
    re.IGNORECASE,
)
_A_TEMPERATURE = r"(.* )?\w*(temp(erature)?|dew ?point|tmp|tmax|tmin|tavg|tair)( \w+)?|t|td"
# The last words of a header. A lone letter counts only where the quantity leaves no doubt.
_ENDINGS = {
    rf"({_A_TEMPERATURE}) c|.+ (deg|degrees?) c|.+ celsius": "degC",
    rf"({_A_TEMPERATURE}) f|.+ (deg|degrees?) f|.+ fahrenheit": "degF",
    rf"({_A_TEMPERATURE}) k|.+ kelvin": "K",
    r".*(wind|speed|gust|spd|ws).* (kts?|kn|knots)": "knot",
    r".*(wind|speed|gust|spd|ws).* (ms|m s|mps|m ?s ?1)": "m s-1",
    r".+ (kmh|kph|km h)": "km/h",
    r".+mph": "mi/h",
    r".*(precip|rain|prcp|snow)\w* (\w+ )?(in|inch|inches)": "in",
    r".*(precip|rain|prcp|snow)\w* (\w+ )?mm": "mm",
    r".+ (mb|mbar)": "hPa",
    r".+ in ?hg": "inHg",
    r".*press.* pa": "Pa",
    r".+ [uμ]g ?m ?3": "ug m-3",
    r".+ mg ?m ?3": "mg m-3",
}


def are_plainly_units(text: str) -> bool:
    """Whether a text is units that nothing else in a table looks like."""
    return _PLAINLY_UNITS.fullmatch(text) is not None and are_known(text)


def plain_name(name: str) -> str | None:
    """Such as "ozone" for O3, or None if the name is of no quantity that is known here."""
    own = name_words(name)
    return next((plain for plain, names in _PLAIN_NAMES.items() if re.fullmatch(names, own)), None)


def called(names: Iterable[str], wanted: str) -> list[str]:
    """The names that stand for a quantity: as written, in any case, or else by its plain name."""
    names = list(names)
    for key in (str, str.lower, words, plain_name):
        if key(wanted) and (found := [name for name in names if key(name) == key(wanted)]):
            return found
    return []


def of_quantity(table: Columns, wanted: str, path: object, known_as: str | None = None) -> Columns:
    """The observations of one quantity, under the name by which it was asked for."""
    if "variable" not in table:
        return table
    names = [name for name, _ in groups(table["variable"])]
    if names == [wanted]:
        return table
    found = called(names, known_as or wanted)
    if not found or len(set(map(words, found))) > 1:
        raise NoValuesError(
            f"{path} has {'several kinds' if found else 'no observations'} of {wanted!r}. It has "
            f"{listing(found or names, 30)}. Choose one, as with "
            f"{option('variable', (found or names)[-1])}."
        )
    rows = np.isin(table["variable"], found)
    return some_rows(table, rows) | {"variable": np.full(rows.sum(), wanted)}


def units_in_name(header: str) -> str:
    """Such as degC for temp_c, or nothing."""
    own = words(header)
    return next((units for ending, units in _ENDINGS.items() if re.fullmatch(ending, own)), "")
