"""Recognise what the columns of a table hold, from their headers."""

import re
import unicodedata
from collections.abc import Mapping

from geoassim.errors import InputError, listing
from geoassim.units import are_known

_ERROR = r"errors?|err|sigma|uncertainty|std|stdev|sd"
_VALUE_ERROR = rf"((obs|observation|measurement|value) )?({_ERROR})( std)?"
# For each role, patterns for the words of a header. The first pattern that matches any wins.
_ROLES = {
    "lat": [r"(.* )?lat(itude)?( .*)?"],
    "lon": [r"(.* )?(lon|lng|longitude)( .*)?|((site|station) )?long( deg\w*| dd)?"],
    "time": [
        r"(date|date ?time|timestamp) (utc|gmt)|utc",
        r"date|date ?time|time ?stamp|valid( time)?|(obs|observation|sample) date|date local",
        r"((obs|observation) )?time( utc| gmt)?",
    ],
    "year": ["year|yyyy|yr|yy"],
    "month": ["month|mo"],
    "day": ["day|dd|doy|day of year"],
    "hour": [r"(time|hour) (utc|gmt)", r"hour|hr|hh|hhmm|time|time local"],
    "minute": ["minutes?"],
    "zone": ["time ?zone|tz"],
    "variable": [r"variable|quantity|species|pollutant|parameter( name)?"],
    "station": [
        r"(station|site|stn|location) ?(id|code|number)?|stid|wmo( id)?",
        "id",
        r"((station|site|stn|location) )?name",
    ],
    "value": [
        "value",
        r"obs|observation|observed|(sample )?measurement|concentration|arithmetic mean",
    ],
    "error": [_VALUE_ERROR],
    "units": [r"units?( of measure)?"],
    "level": [r"(pressure )?level|lev|plev"],
    "azimuth": ["azimuth"],
    "elevation": ["elevation( angle)?"],
}
_BRACKETS = re.compile(r"(.*?)\s*[(\[](.*)[)\]]")


def words(text: str) -> str:
    """Lower-case words, apart at punctuation and at camelCase."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", unicodedata.normalize("NFKC", text))
    return " ".join(re.findall(r"[^\W_]+", spaced.casefold()))


def name_and_units(header: str) -> tuple[str, str]:
    """Split "ozone (ppb)" or "ozone_ppb"."""
    if match := _BRACKETS.fullmatch(header):
        return match[1], re.sub(r'^units?="?|"$', "", match[2].strip())
    match = re.fullmatch(r"(.+)[_ ](pp[mbt]v?|hPa|degC|degF|DU)", header, re.IGNORECASE)
    return (match[1], match[2]) if match and are_known(match[2]) else (header, "")


def _matching(header: list[str], pattern: str) -> list[int]:
    names = (words(name_and_units(text)[0]) for text in header)
    return [column for column, name in enumerate(names) if re.fullmatch(pattern, name)]


def column_called(header: list[str], name: str) -> list[int]:
    """The columns with a name: as written, or else apart from letter case and units."""
    exact = [
        column for column, text in enumerate(header) if name in (text, name_and_units(text)[0])
    ]
    return exact or _matching(header, re.escape(words(name)))


def columns_about(header: list[str], name: str) -> list[int]:
    """The columns that have the name among their words."""
    return _matching(header, rf"(.* )?{re.escape(words(name))}( .*)?")


def error_columns(header: list[str], quantity: str) -> list[int]:
    name = re.escape(words(quantity))
    return _matching(header, rf"{name} ({_ERROR})|({_ERROR}) {name}")


def check_roles(columns: Mapping[str, str]) -> None:
    if not isinstance(columns, Mapping):
        raise InputError('columns must be a dict such as {"value": "O3"}.')
    if unknown := [role for role in columns if role not in _ROLES]:
        raise InputError(f"columns has {listing(unknown)}; the roles are {listing(_ROLES, 30)}.")


def candidates(header: list[str], role: str) -> list[int]:
    return _matching(header, "|".join(f"(?:{pattern})" for pattern in _ROLES[role]))


def has_station(header: list[str], columns: Mapping[str, str]) -> bool:
    named = (
        column_called(header, columns["station"])
        if "station" in columns
        else candidates(header, "station")
    )
    return bool(named) and len(header) > 1


def has_position(header: list[str], columns: Mapping[str, str]) -> bool:
    lat, lon = (
        {*_matching(header, _ROLES[role][0]), *column_called(header, columns.get(role, role))}
        for role in ("lat", "lon")
    )
    return bool(lat and lon) and len(lat | lon) > 1


def only(header: list[str], candidates: list[int], role: str) -> int:
    if len(candidates) > 1:
        names = [repr(header[column]) for column in candidates]
        raise InputError(
            f"The columns {' and '.join(names)} could each be the {role}. Choose with "
            f'columns={{"{role}": {names[0]}}} (--column {role}=...).'
        )
    return candidates[0]


def find_roles(
    header: list[str], columns: Mapping[str, str], reserved: list[int]
) -> dict[str, int]:
    """The column for each role that has one. `reserved` columns get only the roles given them."""
    roles = {}
    for role, name in columns.items():
        if not name:
            continue
        if not (called := column_called(header, name)):
            raise InputError(f"There is no column {name!r}; there are {listing(header, 30)}.")
        roles[role] = only(header, called, role)
    for role, patterns in _ROLES.items():
        for pattern in patterns if role not in columns else []:
            free = [c for c in _matching(header, pattern) if c not in (*roles.values(), *reserved)]
            if free:
                # Which of two labels a station goes by changes no number.
                roles[role] = free[0] if role == "station" else only(header, free, role)
                break
    # Beside a year or an hour, and only there, "mm" and "min" are a month and a minute.
    for role, beside, pattern in (("month", "year", "mm"), ("minute", "hour", "mm|min")):
        free = [
            c
            for c in _matching(header, pattern)
            if c == roles.get(beside, -2) + 1 and c not in roles.values()
        ]
        if free and role not in roles:
            roles[role] = free[0]
    if "azimuth" not in roles and "elevation" not in columns:
        roles.pop("elevation", None)  # a station's height, not a beam's angle
    return roles
