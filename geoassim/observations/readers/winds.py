"""Wind as speed and direction, turned into u and v."""

import re
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from geoassim.errors import InputError, listing, option
from geoassim.grids.winds import is_named_as_wind
from geoassim.notes import Notes
from geoassim.observations.readers.cells import Cells, Columns, some_rows
from geoassim.observations.readers.columns import WIND_ROLES, column_called, name_words
from geoassim.observations.readers.directions import is_where_it_goes
from geoassim.observations.readers.products.base import Product
from geoassim.observations.table import groups

_SPEED = r"(wind ?)?(speed|spd)( resultant| scalar)?|wspd|ws|ff|sknt|sped"
_DIRECTION = r"(wind ?)?(from )?(direction|dir)( resultant| scalar)?|wdir|wd|drct"
# The same among other words, which then say which wind it is.
_PARTS = (
    r"\b(wind ?(speed|spd|velocity)|wspd|wspeed|ws|ff|sknt|sped)(?![a-z])",
    r"\b(wind ?(from |to )?(direction|dir|bearing)|wind deg$|wdir|wd|drct)(?![a-z])",
)
_UNITS = r"\b(kts?|kn|knots|m ?s( ?1)?|mps|km ?h|kph|mph|deg\w*|true|rad\w*|from|to|towards?)\b"


def _winds_among(names: Iterable[str], columns: Mapping[str, str]) -> list[dict[str, list[str]]]:
    """The speeds and the directions, each by the words that say which wind it is."""
    found: list[dict[str, list[str]]] = [{}, {}]
    names = list(names)
    for role, plain, part, own in zip(
        ("speed", "direction"), (_SPEED, _DIRECTION), _PARTS, found, strict=True
    ):
        for name in names:
            text = name_words(name)
            if role in columns:
                own |= {"": [name]} if text == name_words(columns[role]) else {}
            elif re.fullmatch(plain, text):
                own.setdefault("", []).append(name)
            elif re.search(part, text):
                rest = re.sub(_UNITS, "", re.sub(part, "", text))
                own.setdefault(" ".join(rest.split()), []).append(name)
    return found


def wind_among(names: Iterable[str], columns: Mapping[str, str]) -> tuple[str, str] | None:
    """The names of the speed and the direction, if there is such a pair."""
    columns = {role.partition("_")[0]: columns[role] for role in WIND_ROLES if role in columns}
    speeds, directions = _winds_among(names, columns)
    kinds = [kind for kind in speeds if kind in directions]
    kinds = [""] if "" in kinds else kinds
    speed, direction = ([n for kind in kinds for n in own[kind]] for own in (speeds, directions))
    if not kinds and (len(speeds) == len(directions) == 1 or {"speed", "direction"} & set(columns)):
        # Such as a mean speed beside a plain direction.
        speed, direction = (
            [n for some in own.values() for n in some] for own in (speeds, directions)
        )
        if any(re.search("max|peak|gust", name.lower()) for name in speed + direction):
            return None
    if not speed or not direction:
        return None
    if len(speed) > 1 or len(direction) > 1:
        chosen = option("columns", {"speed": speed[0], "direction": direction[0]})
        raise InputError(
            f"There are several winds: {listing(speed + direction)}. Choose one, as with {chosen}."
        )
    return speed[0], direction[0]


def check_named_direction(cells: Cells, columns: Mapping[str, str]) -> None:
    """A slip in the name of a direction whose sense is given must not pass unheard."""
    for name in filter(None, map(columns.get, ("direction_from", "direction_to"))):
        # A netCDF file's other tables lack it, and a long table has it among its cells.
        if cells.ruled_out is not None or column_called(cells.header, name):
            continue
        texts = (at for at in range(len(cells.header)) if cells.numbers(at) is None)
        if not any(column_called(cells.texts(at)[:500], name) for at in texts):
            raise InputError(
                f"{cells.path} has no direction {name!r}; it has {listing(cells.header, 30)}."
            )


def with_components(
    table: Columns, columns: Mapping[str, str], product: Product, cells: Cells, notes: Notes
) -> Columns:
    """u and v in place of a speed and a direction. They get the speed's error."""
    names = [name for name, _ in groups(table["variable"])] if "variable" in table else []
    try:
        wind = None if any(map(is_named_as_wind, names)) else wind_among(names, columns)
    except InputError as several:
        notes.append(("Wind", str(several)))
        wind = None
    if wind is None:
        if plain := [name for name in names if re.fullmatch(_DIRECTION, name_words(name))]:
            notes.append(("Left out", f"{listing(plain)}, since directions are no plain numbers"))
            return some_rows(table, ~np.isin(table["variable"], plain))
        return table
    is_speed, is_direction = (table["variable"] == name for name in wind)
    keys = [key for key in ("lat", "lon", "time", "level", "station") if key in table]

    def keyed(rows: np.ndarray) -> pd.DataFrame:
        frame = pd.DataFrame({key: table[key][rows] for key in keys})
        return frame.assign(repeat=frame.groupby(keys, dropna=False).cumcount())

    own = {key: table[key][is_direction] for key in ("value", "qc")}
    paired = keyed(is_speed).merge(keyed(is_direction).assign(**own), "left")
    degrees = paired["value"].to_numpy()
    if any(units.startswith("rad") for units in set(table["units"][is_direction].tolist())):
        degrees = np.degrees(degrees)
    size = np.where(table["value"][is_speed] >= 0, table["value"][is_speed], np.nan)
    # A calm has no direction, and 990 or 999 stands for a variable one.
    is_steady = (degrees >= 0) & (degrees <= 360) & (degrees != product.variable_wind)
    angle = np.radians(np.where(size == 0, 0, np.where(is_steady, degrees, np.nan)))
    goes_there = is_where_it_goes(wind[1], columns, product, cells, notes)
    qc = np.maximum(table["qc"][is_speed], paired["qc"].fillna(0).to_numpy(np.int8))
    # A speed under a name of its own may be wanted for itself.
    is_replaced = is_direction | (is_speed & bool(re.fullmatch(_SPEED, name_words(wind[0]))))
    parts = [some_rows(table, ~is_replaced)]
    for name, share in (("u", np.sin(angle)), ("v", np.cos(angle))):
        value = (1 if goes_there else -1) * size * np.round(share, 15) + 0.0
        own = {"variable": np.full(len(size), name), "value": value, "qc": qc}
        parts.append(some_rows(table, is_speed) | own)
    sense = "goes" if goes_there else "comes from"
    notes.append(("Wind", f"u and v from {wind[0]} and {wind[1]}, where the wind {sense}"))
    return {key: np.concatenate([part[key] for part in parts]) for key in table}
