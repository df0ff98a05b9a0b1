"""Recognise what the columns of a table hold, from their headers."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from functools import lru_cache

from geoassim.errors import InputError, either, listing, option
from geoassim.units import are_known

# From the surest name to the least sure.
_ERRORS = (
    r"errors?|err|sigma|uncertainty|std|stdev|sd",
    r"unc|std ?err(or)?|standard error",
    r"std? ?dev|standard deviation",
)
_OF_VALUE = r"(obs|observation|measurement|value) "
_CLOCK = r"((local|utc|gmt|obs) )?"
# For each role, patterns for the words of a header. The first pattern that matches any wins.
_ROLES = {
    "lat": [
        r"(.* )?lat(itude)?( .*)?",
        r"nlat|latitud\w*|(geo ?)?breite\w*|[纬緯]度|위도|широта|enlem|breedte\w*",
    ],
    "lon": [
        r"(.* )?(lon|lng|longitude)( .*)?|((site|station) )?long( deg\w*| dd)?",
        r"elon|longitud\w*|(geo ?)?l(ae|ä)nge\w*|(.* )?long|[经經経]度|경도|долгота|boylam",
    ],
    "time": [
        r"(date|date ?time|timestamp) (utc|gmt)|utc",
        r"date|date ?time|time ?stamp|valid( time)?|(obs|observation|sample) date|date local",
        r"((obs|observation) )?time( utc| gmt)?",
        r"yyyy ?mm ?dd( ?hh( ?mm)?)?",
    ],
    "year": ["year|yyyy|yr|yy", rf"{_CLOCK}year|jahr|ann[eé]e|a[nñ]o"],
    "month": ["month|mo", rf"{_CLOCK}month|monat|mois|m[eê]s"],
    "day": ["day|dd|doy|day of year", rf"{_CLOCK}day|jour|d[ií]a"],
    "hour": [
        r"(time|hour) (utc|gmt)",
        r"hour|hr|hh|hhmm|time|time local",
        rf"{_CLOCK}(hour|time)|(stunde|uhrzeit|heure|hora)( utc)?",
    ],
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
    "error": [
        rf"({_OF_VALUE})?({_ERRORS[0]})( std)?",
        *(rf"{_OF_VALUE}({e})" for e in _ERRORS[1:]),
    ],
    "units": [r"units?( of measure)?"],
    "level": [r"(pressure )?level|lev|plev"],
    "azimuth": ["azimuth"],
    "elevation": ["elevation angle", "elevation"],
    # These are only ever named by the user; see winds.py.
    "speed": [],
    "direction": [],
    "direction_from": [],
    "direction_to": [],
}
WIND_ROLES = ("speed", "direction", "direction_from", "direction_to")
_BRACKETS = re.compile(r"(.*?)[\s_]*[(\[（［【](.*)[)\]）］】]")


@lru_cache(maxsize=2**14)
def words(text: str) -> str:
    """Lower-case words, apart at punctuation and at camelCase."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", unicodedata.normalize("NFKC", text))
    return " ".join(re.findall(r"[^\W_]+", spaced.casefold()))


@lru_cache(maxsize=2**14)
def name_and_units(header: str) -> tuple[str, str]:
    """Split "ozone (ppb)" or "ozone_ppb"."""
    if match := _BRACKETS.fullmatch(header):
        return match[1], re.sub(r'^units?="?|"$', "", match[2].strip())
    match = re.fullmatch(r"(.+)[_ ](pp[mbt]v?|hPa|degC|degF|DU)", header, re.IGNORECASE)
    return (match[1], match[2]) if match and are_known(match[2]) else (header, "")


def name_words(header: str) -> str:
    return words(name_and_units(header)[0])


def matching(header: Sequence[str], pattern: str) -> list[int]:
    """The columns whose words, without units, match a pattern."""
    return [at for at, text in enumerate(header) if re.fullmatch(pattern, name_words(text))]


def column_called(header: list[str], name: str) -> list[int]:
    """The columns with a name: as written, or else apart from letter case and units."""
    exact = [
        column for column, text in enumerate(header) if name in (text, name_and_units(text)[0])
    ]
    return exact or matching(header, re.escape(words(name)))


def columns_about(header: list[str], name: str) -> list[int]:
    """The columns that have the name among their words."""
    return matching(header, rf"(.* )?{re.escape(words(name))}( .*)?")


def error_columns(header: list[str], quantity: str) -> list[int]:
    name = re.escape(words(quantity))
    found = (matching(header, rf"{name} ({names})|({names}) {name}") for names in _ERRORS)
    return next(filter(None, found), [])


def is_scatter(header: str) -> bool:
    return re.search(rf"\b({'|'.join(_ERRORS[1:])})\b", name_words(header)) is not None


def companions(header: list[str], column: int, pattern: str) -> list[int]:
    """The columns that say something of another, as OZONE_Unit does of OZONE."""
    name = re.escape(name_words(header[column]))
    return matching(header, rf"{name} ?({pattern})|({pattern}) {name}")


def check_roles(columns: Mapping[str, str]) -> None:
    if not isinstance(columns, Mapping):
        raise InputError('columns must be a dict such as {"value": "O3"}.')
    if unknown := [role for role in columns if role not in _ROLES]:
        raise InputError(
            f"{either('columns', '--column')} has {listing(unknown)}; the roles are "
            f"{listing(_ROLES, 30)}."
        )
    if len(several := [role for role in WIND_ROLES[1:] if role in columns]) > 1:
        raise InputError(f"{either('columns', '--column')} has {listing(several)}; give one.")


def candidates(header: list[str], role: str) -> list[int]:
    return matching(header, "|".join(f"(?:{pattern})" for pattern in _ROLES[role]))


def has_station(header: list[str], columns: Mapping[str, str]) -> bool:
    named = (
        column_called(header, columns["station"])
        if "station" in columns
        else candidates(header, "station")
    )
    return bool(named) and len(header) > 1


def has_position(header: list[str], columns: Mapping[str, str]) -> bool:
    lat, lon = (
        {*candidates(header, role), *column_called(header, columns.get(role, role))}
        for role in ("lat", "lon")
    )
    return bool(lat and lon) and len(lat | lon) > 1


def has_time(header: list[str], columns: Mapping[str, str]) -> bool:
    named = [name for role, name in columns.items() if role in ("time", "year")]
    found = [*candidates(header, "time"), *candidates(header, "year")]
    return len(header) > 1 and bool(found or any(column_called(header, n) for n in named if n))


def only(header: list[str], candidates: list[int], role: str) -> int:
    if len(candidates) > 1:
        names = [header[column] for column in candidates]
        raise InputError(
            f"The columns {' and '.join(map(repr, names))} could each be the {role}. Choose one, "
            f"as with {option('columns', {role: names[0]})}."
        )
    return candidates[0]


def find_roles(
    header: list[str],
    columns: Mapping[str, str],
    reserved: list[int],
    among: Sequence[str] = tuple(_ROLES),
) -> dict[str, int]:
    """The column for each role that has one. `reserved` columns get only the roles given them."""
    roles = {}
    for role, name in columns.items():
        if not name:
            continue
        if not (called := column_called(header, name)):
            raise InputError(f"There is no column {name!r}; there are {listing(header, 30)}.")
        exact = [at for at in called if header[at] == name]
        roles[role] = only(header, exact[:1] or called, role)
    for role in among:
        for pattern in _ROLES[role] if role not in columns else []:
            free = [c for c in matching(header, pattern) if c not in (*roles.values(), *reserved)]
            # Which label a station goes by changes no number, and a date needs no parts beside it.
            if len(free) > 1 and role in ("year", "month", "day") and "time" in roles:
                break
            if free:
                roles[role] = free[0] if role == "station" else only(header, free, role)
                break
    # Short names such as "mm" tell a part of a time only beside the part before it.
    for role, beside, pattern in (
        ("month", "year", "m[mno]?|mon|mth"),
        ("day", "month", "d[ay]?"),
        ("hour", "day", "h"),
        ("minute", "hour", "m[min]?|min"),
    ):
        free = [
            c
            for c in matching(header, pattern)
            if c == roles.get(beside, -2) + 1 and c not in roles.values()
        ]
        if free and role not in (*roles, *columns) and role in among:
            roles[role] = free[0]
    return roles
