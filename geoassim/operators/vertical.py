"""Where observations fall among the levels and times of a field."""

import numpy as np
import pandas as pd

from geoassim.errors import InputError, either, listing, option, warn
from geoassim.grids.horizontal import Weights
from geoassim.grids.layout import Field
from geoassim.grids.levels import NEAR_GROUND_SIGMA, SURFACE, Levels, no_levels, split_reference
from geoassim.grids.times import DAY, on_one_scale, show_range, show_time, time_weights
from geoassim.grids.winds import is_named_as_direction
from geoassim.observations.table import Table, groups
from geoassim.units import are_alike, conversion, spelled_for_cf

# No station on the ground is higher than this, in metres.
_HIGHEST_GROUND = 6000


def _only_layer(count: int) -> Weights:
    return Weights(np.zeros((count, 1), int), np.ones((count, 1)), np.ones(count, bool))


def _levels_in(
    levels: Levels, table: Table, rows: np.ndarray, positive: str, strict: bool
) -> np.ndarray:
    """The rows' levels, counted as `levels` are. If not `strict`, NaN where they cannot be."""
    values = table.level[rows].copy()
    for text, part in groups(table.level_units[rows]):
        units = split_reference(text)[0]
        if levels.is_of_model and units == "model level" and not (levels.values % 1).any():
            continue
        if units == SURFACE or (levels.kind == "other" and levels.mismatch(units)):
            values[part] = np.nan
        elif strict or not (units and levels.units) or are_alike(units, levels.units):
            values[part] *= conversion(units, levels.units, "the levels").scale
        else:
            values[part] = np.nan
    return -values if _is_upside_down(levels, values, positive) else values


def _is_upside_down(levels: Levels, values: np.ndarray, positive: str) -> bool:
    """Whether depths meet a coordinate that counts upward, or heights one that counts downward."""
    if levels.kind == "pressure" or levels.is_of_model or not levels.positive:
        return False
    if positive:
        return positive != levels.positive
    # Where all of a field is below the surface, so are its observations, however they count.
    downward = 1 if levels.positive == "down" else -1
    return bool((downward * levels.values >= 0).all() and not (downward * values > 0).any())


def refuse_other_levels(field: Field, text: str, values: np.ndarray) -> None:
    """A pressure, a height and a model level never stand for each other."""
    levels, values = field.levels, values[np.isfinite(values)]
    units, is_above_ground = split_reference(text)
    if levels is None or not len(values) or levels.are_labels(values, units):
        return
    theirs = levels.mismatch(units)
    if not theirs and is_above_ground and levels.is_above_sea:
        theirs = "above sea level"
    if not theirs:
        return
    kind = "pressure" if are_alike(units, "Pa") else "height"
    problem = (
        f"The observations are at a {kind} ({values[0]:g} {text}), but the levels of {field.name} "
        f"along {levels.name} are {theirs}"
    )
    own = f"give each observation's level as a value of {levels.name}"
    if theirs == "model levels":
        problem += f", whose {kind} differs from place to place and is not known"
        own += f" ({levels.values[0]:g} to {levels.values[-1]:g}), with no units"
    raise InputError(f"{problem}. {what_to_supply(field, kind, is_above_ground)}; or {own}.")


def what_to_supply(field: Field, kind: str, is_above_ground: bool = False) -> str:
    """How the user can make a field's pressure or height known in each column."""
    known = {} if field.vertical is None else field.vertical.varying
    wanted = "its geopotential, or a 3-D altitude in m"
    if kind == "pressure":
        has_terms = field.vertical and field.vertical.formulas.coefficients() is not None
        wanted = "the surface pressure" if has_terms else "hyam, hybm and the surface pressure"
        wanted += ", or a 3-D pressure with its units"
    elif {"height", "above ground"} & set(known):
        other = "m" if is_above_ground else "m above ground"
        wanted = f"the surface altitude (or give the observations' levels in {other!r})"
    elif is_above_ground:
        wanted = "a 3-D height_above_ground in m"
    where = either("as a coordinate, or in open_state's file geometry=", "in a file --geometry")
    return f"Supply {wanted}, {where}"


def level_weights(
    field: Field, table: Table, rows: np.ndarray, positive: str = "", may_lack: bool = False
) -> Weights:
    """Interpolation among a field's levels. A row with no level is on a field's only one.

    `positive` is the direction in which the rows' levels count, if that is known. Unless they
    `may_lack` them, some must have a level.
    """
    if field.levels is None:
        _refuse_profiles(field, table, rows)
        return _only_layer(len(rows))
    several = field.level_count > 1
    for units, part in groups(table.level_units[rows]):
        # A station's height says nothing against one level of another kind.
        if several or are_alike(units, field.levels.units):
            refuse_other_levels(field, units, table.level[rows[part]])
        elif field.levels.is_of_model and are_alike(units, "Pa"):
            _warn_of_one_model_level(field, table.level[rows[part]], units)
    targets = _levels_in(field.levels, table, rows, positive, strict=several)
    if (at_surface := table.level_units[rows] == SURFACE).any():
        targets[at_surface] = field.levels.values[field.vertical.lowest() if field.vertical else 0]
        if not several and field.levels.is_aloft(0):
            targets[at_surface] = np.inf
    if several and len(rows) and np.isnan(targets).all() and not may_lack:
        raise InputError(
            f"{field.name} has {field.level_count} levels along {field.levels.name}, but its "
            "observations have none. Give them a level"
            f"{either('', ', as with --column level=NAME')}, or select one level of the "
            f"background. If they are at the ground, say so with {option('level', SURFACE)}."
        )
    if several:
        return field.levels.weights(targets)
    same = np.isnan(targets) | np.isclose(targets, field.levels.values[0], rtol=1e-6, atol=0)
    return _only_layer(len(rows))._replace(inside=same)


def _warn_of_one_model_level(field: Field, pressure: np.ndarray, units: str) -> None:
    """A station may report the pressure at the ground, which says nothing against the level."""
    aloft = pressure[pressure * conversion(units, "Pa").scale < 1e5 * NEAR_GROUND_SIGMA]
    if len(aloft):
        warn(
            f"Some observations are at a pressure of {aloft.min():g} {units}, and {field.name} has "
            "a single model level, which they are all taken to be on. Give the background all its "
            "levels, or keep the observations that belong to this one."
        )


def _refuse_profiles(field: Field, table: Table, rows: np.ndarray) -> None:
    rows = rows[np.isfinite(table.level[rows]) & (table.level_units[rows] != SURFACE)]
    places = pd.DataFrame({name: getattr(table, name)[rows] for name in ("lat", "lon", "level")})
    if places.drop_duplicates().duplicated(["lat", "lon"]).any():
        levels = listing(f"{level:g}" for level in np.unique(table.level[rows]))
        first = float(table.level[rows[0]])
        raise InputError(
            f"The observations are profiles, with the levels {levels}, but {field.name} has no "
            f"levels. Keep the rows of one level, as with {option('level', first)}."
        )
    if any(_are_far_apart(table.level[rows[at]], u) for u, at in groups(table.level_units[rows])):
        warn(
            f"The observations are at levels from {table.level[rows].min():g} to "
            f"{table.level[rows].max():g}, but {field.name} has none, so all are used as one."
        )


def _are_far_apart(levels: np.ndarray, units: str) -> bool:
    """Whether levels differ by more than those of stations on the ground do."""
    if not are_alike(units := split_reference(units)[0], "m"):
        return bool(levels.max() > 1.6 * levels.min() > 0)
    metres = levels * conversion(units, "m").scale
    return bool(metres.max() > _HIGHEST_GROUND and np.ptp(metres) > _HIGHEST_GROUND / 2)


def plain_levels(
    levels: Levels | None, table: Table, rows: np.ndarray, positive: str = ""
) -> np.ndarray:
    """The rows' levels as LEVEL, measured as `levels` are."""
    if levels is None:
        return no_levels(len(rows))
    return levels.plain(_levels_in(levels, table, rows, positive, strict=False))


def weights_in_time(field: Field, table: Table, rows: np.ndarray) -> Weights:
    """Interpolation among a field's times. A field of one time takes one day's observations."""
    if field.times is not None and field.time_count > 1:
        if table.time is None:
            raise InputError(
                f"{field.name} has {field.time_count} times ({show_range(field.times)}), but the "
                "observations have none. Give them a time, or select one of the background's"
                + either(".", f", as with {option('time', show_time(field.times[0]))}.")
            )
        return time_weights(field.times, table.time[rows])
    return _only_layer(len(rows))


def check_one_time(field: Field, table: Table, rows: np.ndarray) -> None:
    """Refuse to mix the observations of several days in a field that has one time."""
    if table.time is None or field.time_count > 1:
        return
    times = table.time[rows][~pd.isna(table.time[rows])]
    refuse_many_times(times)
    if not len(times) or field.times is None:
        return
    if (
        times.dtype.kind == field.times.dtype.kind == "M"
        and np.abs(times - field.times[0]).min() > DAY
    ):
        warn(
            f"The background is valid at {show_range(field.times)}, but the observations are "
            f"from {show_range(times)}. They are used as if the times agreed."
        )


def refuse_many_times(times: np.ndarray) -> None:
    times = times[~pd.isna(times)]
    span = np.ptp(on_one_scale(times[:1], times)[1]) if len(times) else 0
    if span > 0 if times.dtype.kind in "iuf" else span >= DAY / np.timedelta64(1, "s"):
        raise InputError(
            f"The observations run from {show_range(times)}, and one analysis takes one time. "
            f"Choose it, as with {option('time', _time_to_choose(times))}"
            f"{either(' in read_observations', '')}, or give a background that has these times."
        )


def _time_to_choose(times: np.ndarray) -> str | float:
    """The time that most rows have; its day, if no two rows share a time."""
    distinct, counts = np.unique(times, return_counts=True)
    time = distinct[counts.argmax()]
    if times.dtype.kind in "iuf":
        return time.item()
    if times.dtype.kind != "M":
        return time.isoformat()
    days, a_day = np.unique(times.astype("M8[D]"), return_counts=True)
    if np.array_equal(days, distinct) or counts.max() == 1 < a_day.max():
        return show_time(days[a_day.argmax()])
    # With no hour, midnight would choose its whole day.
    unit = next((u for u in ("m", "s") if time == time.astype(f"M8[{u}]")), "us")
    return str(time.astype(f"M8[{unit}]"))


def refuse_directions(quantity: str, table: Table, rows: np.ndarray) -> None:
    """As plain numbers, 350° and 10° would average to a southerly."""
    is_angle = spelled_for_cf("".join(table.units[rows[:1]])) in ("degree", "degrees")
    if not (is_angle or is_named_as_direction(quantity)):
        return
    degrees = table.value[rows][(table.value[rows] >= 0) & (table.value[rows] <= 360)]
    if len(degrees) and np.ptp(degrees) > 180:
        raise InputError(
            f"{quantity or 'The value'} is a direction, which cannot be analysed as a number: 350° "
            "and 10° would average to 180°. Analyse the components, which are made of a wind's "
            f"speed and direction with {option('variable', 'u')} and {option('variable', 'v')}."
        )


def layer_weights(field: Field, times: Weights, levels: Weights) -> Weights:
    """The layers of the state that each row lies between."""
    index = field.first_layer + field.level_count * times.index[:, :, None] + levels.index[:, None]
    weight = times.weight[:, :, None] * levels.weight[:, None]
    shape = len(index), index.shape[1] * index.shape[2]
    return Weights(index.reshape(shape), weight.reshape(shape), times.inside & levels.inside)
