"""Radiosondes and surface reports in WMO's BUFR. Elements go by ecCodes' names, not by template."""

from collections import Counter
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from geoassim.errors import warn
from geoassim.grids.levels import SURFACE
from geoassim.observations.readers.instruments import bufr_messages
from geoassim.observations.readers.instruments.ascents import flags_of, quantities_of_ascents
from geoassim.observations.readers.instruments.base import Instrument, Quantity, Source
from geoassim.observations.readers.instruments.bufr_messages import CONFIDENCE, Report
from geoassim.observations.readers.instruments.vectors import Rows, component, u_and_v, with_a_value
from geoassim.observations.readers.request import NoValuesError

_LAND, _SEA, _SOUNDING = 0, 1, 2
_OTHERS = {
    _LAND: "data from land with no wind, temperature or pressure",
    _SEA: "data from the sea with no wind, temperature or pressure",
    _SOUNDING: "soundings that are no radiosonde's",
    3: "satellite soundings",
    4: "aircraft or other single levels aloft",
    5: "satellite winds or other single levels",
    6: "radar data",
    7: "synoptic features",
    8: "chemical constituents",
    11: "BUFR tables, as in NCEP's own files",
    12: "satellite data of the surface",
    21: "radiances",
    31: "oceanographic data",
}
_GRAVITY = 9.80665
_DATE = ("year", "month", "day", "hour", "minute", "second")
_NAMES = (
    "shipOrMobileLandStationIdentifier",
    "marineObservingPlatformIdentifier",
    "buoyOrPlatformIdentifier",
    "wigosLocalIdentifierCharacter",
    "icaoLocationIndicator",
    "aircraftFlightNumber",
    "shortStationName",
    "stationOrSiteName",
    "longStationName",
)
_WIGOS = ("wigosIdentifierSeries", "wigosIssuerOfIdentifier", "wigosIssueNumber")
_BUOY = ("regionNumber", "wmoRegionSubArea")
_GROUND = ("heightOfStationGroundAboveMeanSeaLevel", "heightOfStation")
_SIGNIFICANCE = ("extendedVerticalSoundingSignificance", "verticalSoundingSignificance")
_REPLICATIONS = ("delayedDescriptorReplicationFactor", "extendedDelayedDescriptorReplicationFactor")
_SENSOR = "heightOfSensorAboveLocalGroundOrDeckOfMarinePlatform"
_ALOFT = {
    "pressure": ("pressure",),
    "height": ("nonCoordinateGeopotentialHeight", "geopotentialHeight", "height"),
    "geopotential": ("nonCoordinateGeopotential", "geopotential"),
    "temperature": ("airTemperature",),
    "dewpoint": ("dewpointTemperature",),
    "humidity": ("relativeHumidity",),
    "speed": ("windSpeed",),
    "direction": ("windDirection",),
    "elapsed": ("timePeriod",),
    "north": ("latitudeDisplacement",),
    "east": ("longitudeDisplacement",),
}
_AT_SURFACE = {
    "temperature": ("airTemperatureAt2M", "airTemperature"),
    "dewpoint": ("dewpointTemperatureAt2M", "dewpointTemperature"),
    "humidity": ("relativeHumidity",),
    "surface_pressure": ("nonCoordinatePressure",),
    "sea_level_pressure": ("pressureReducedToMeanSeaLevel",),
    "speed": ("windSpeedAt10M", "windSpeed"),
    "direction": ("windDirectionAt10M", "windDirection"),
}
_UNITS = {
    "temperature": "K",
    "dewpoint": "K",
    "humidity": "%",
    "surface_pressure": "Pa",
    "sea_level_pressure": "Pa",
}
_MEASURED = tuple(name for names in (*_ALOFT.values(), *_AT_SURFACE.values()) for name in names)
_WANTED = frozenset(
    ("latitude", "longitude", "blockNumber", "stationNumber", _SENSOR)
    + ("firstOrderStatistics", "timeSignificance", "ensembleMemberNumber")
    + (_DATE + _NAMES + _GROUND + _SIGNIFICANCE + _REPLICATIONS)
    + (_WIGOS + _BUOY + _MEASURED + tuple(name + CONFIDENCE for name in _MEASURED))
)
# The time significances of a forecast, an ensemble's forecast, an analysis and a first guess.
_FORECASTS = (4, 5, 6, 7, 12, 13, 14, 15, 16, 27)
# A thermometer lower than this, in metres, is over the grass and not in the screen.
_LOWEST_SCREEN = 1.0
# ECMWF's checks start each value at a confidence of 70%, and lower it for each that fails.
_LEAST_CONFIDENCE = 50


def _station(report: Report) -> str:
    block, number = report.first("blockNumber"), report.first("stationNumber")
    if np.isfinite(block + number):
        return f"{block:02.0f}{number:03.0f}"
    for element in _NAMES:
        if isinstance(name := report.first(element), str) and name:
            issuer = [report.first(part) for part in _WIGOS if element.startswith("wigos")]
            return "".join(f"{part:.0f}-" for part in issuer if np.isfinite(part)) + name
        if isinstance(name, float) and np.isfinite(name):
            region, area = map(report.first, _BUOY)
            is_part = name < 1000 and np.isfinite(region + area)
            return f"{region:.0f}{area:.0f}{name:03.0f}" if is_part else f"{name:.0f}"
    return ""


def _time(report: Report) -> np.datetime64:
    year, month, day, hour, *rest = map(report.first, _DATE)
    minute, second = np.nan_to_num(rest)
    try:
        start = np.datetime64(f"{year:04.0f}-{month:02.0f}-{day:02.0f}T{hour:02.0f}", "s")
    except ValueError:
        return np.datetime64("NaT", "s")
    return start + np.timedelta64(int(60 * minute + second), "s")


def _site(report: Report) -> Rows:
    lat, lon = report.first("latitude"), report.first("longitude")
    return {"station": _station(report), "time": _time(report), "lat": lat, "lon": lon}


def _levels(report: Report) -> Rows | None:
    """A level is one turn of a replication, which has one vertical significance."""
    marks = report.all(*_SIGNIFICANCE)[0]
    loops = np.sort(np.concatenate([report.all(name)[0] for name in _REPLICATIONS]))
    if not len(marks) or not (loops < marks[0]).any():
        return None
    starts = marks - (marks[0] - loops[loops < marks[0]][-1] - 1)
    ends = np.append(loops, np.inf)[np.searchsorted(loops, marks)]
    ends = np.minimum(ends, np.append(starts[1:], np.inf))
    levels = {}
    for name, elements in _ALOFT.items():
        places, values = report.all(*elements)
        first = np.searchsorted(places, starts)
        is_within = np.append(places, np.inf)[first] < ends
        levels[name] = np.where(is_within, np.append(values, np.nan)[first], np.nan)
        confidence = np.append(report.confidence(*elements), np.nan)[first]
        levels[f"{name}_is_doubted"] = is_within & (confidence < _LEAST_CONFIDENCE)
    return levels


def _at_surface(report: Report) -> Rows | None:
    """The first of each element, but no monthly mean or other statistic."""
    found = {}
    for name, elements in _AT_SURFACE.items():
        confidences = report.confidence(*elements)
        for place, value, confidence in zip(*report.all(*elements), confidences, strict=True):
            is_low = _UNITS.get(name) == "K" and report.in_force(_SENSOR, place) < _LOWEST_SCREEN
            if not is_low and np.isnan(report.in_force("firstOrderStatistics", place)):
                found[name] = value
                if np.isfinite(value):
                    found[f"{name}_is_doubted"] = float(confidence < _LEAST_CONFIDENCE)
                break
    if np.isnan(list(found.values())).all():
        return None
    return {name + end: np.nan for name in _AT_SURFACE for end in ("", "_is_doubted")} | found


def _is_forecast(report: Report) -> bool:
    is_member = "ensembleMemberNumber" in report.values
    return is_member or bool(np.isin(report.all("timeSignificance")[1], _FORECASTS).any())


def _sorted(source: Source) -> tuple[list[tuple[Rows, Rows]], list[Rows], Counter[str]]:
    """The ascents with their sites, the surface reports, and the messages that are neither."""
    eccodes = bufr_messages.library(source)
    ascents: list[tuple[Rows, Rows]] = []
    surface: list[Rows] = []
    others = Counter[str]()
    for message in bufr_messages.messages_of(source):
        category, before = bufr_messages.category_of(message), len(ascents) + len(surface)
        kind = _OTHERS.get(category, f"data category {category}")
        try:
            is_read = category in (_LAND, _SEA, _SOUNDING)
            reports = bufr_messages.reports_of(eccodes, message, _WANTED) if is_read else []
        except bufr_messages.UndecodableError:
            reports, kind = [], "data that ecCodes cannot decode, as with a centre's own tables"
        for report in reports:
            if _is_forecast(report):
                kind = "forecasts"
            elif category == _SOUNDING:
                if levels := _levels(report):
                    ascents.append((_site(report), levels))
            elif values := _at_surface(report):
                surface.append(_site(report) | values | {"elev": report.first(*_GROUND)})
        others[kind] += len(ascents) + len(surface) == before
    return ascents, surface, +others


def _of_ascents(source: Source, ascents: list[tuple[Rows, Rows]]) -> list[Quantity]:
    sites = pd.DataFrame([site for site, _ in ascents])
    # The parts of an ascent share its station and time, and a nameless one its place.
    unnamed = sites[["lat", "lon"]].where(sites["station"] == "", 0)
    keys = [sites["station"], sites["time"], unnamed["lat"], unnamed["lon"]]
    sites["profile"] = sites.groupby(keys, sort=False, dropna=False).ngroup()
    counts = [len(own["pressure"]) for _, own in ascents]
    levels = {name: np.concatenate([own[name] for _, own in ascents]) for name in ascents[0][1]}
    levels |= {name: np.repeat(column, counts) for name, column in _columns(sites).items()}
    levels["pressure"] /= 100
    by_geopotential = levels["geopotential"] / _GRAVITY
    levels["height"] = np.where(np.isnan(levels["height"]), by_geopotential, levels["height"])
    levels["height_is_doubted"] |= levels["geopotential_is_doubted"]
    levels["time"] = levels["time"] + np.nan_to_num(levels["elapsed"]).astype("m8[s]")
    levels["lat"] = np.round(levels["lat"] + np.nan_to_num(levels["north"]), 8)
    levels["lon"] = np.round(levels["lon"] + np.nan_to_num(levels["east"]), 8)
    drift = ", with the balloon's drift" * bool(np.isfinite(levels["north"]).any())
    source.notes.append(("Radiosondes", f"{sites['profile'].nunique():,}{drift}"))
    return quantities_of_ascents(source, levels, "K")


def _columns(table: pd.DataFrame) -> dict[str, np.ndarray]:
    types: dict[str, Any] = {"station": str, "time": "M8[ns]", "profile": int}
    return {name: table[name].to_numpy(types.get(name, float)) for name in table}


def _of_surface(source: Source, reports: list[Rows]) -> list[Quantity]:
    table = pd.DataFrame(reports)
    if source.request.source_flags:
        # A bulletin may be sent again, or corrected. What came last holds.
        keys = ["station", "time", "lat", "lon"]
        table = table.groupby(keys, sort=False, dropna=False, as_index=False).last()
    repeats = f", and {len(reports) - len(table):,} repeats" * (len(table) < len(reports))
    source.notes.append(("Surface reports", f"{len(table):,}{repeats}"))
    columns = _columns(table)
    place = {name: columns[name] for name in ("lat", "lon", "time", "station", "elev")}
    speed = columns["speed"]
    # North is 360, and 0 with a speed is a variable wind.
    direction = np.where(columns["direction"] == 0, np.nan, columns["direction"])

    def rows(value: np.ndarray, units: str, *made_of: str) -> Rows:
        own = {"value": value, "units": units, "level": 0.0, "level_units": SURFACE}
        return with_a_value(place | own | flags_of(columns, *made_of))

    def wind(name: str) -> Rows:
        return rows(component(name, speed, direction), "m s-1", "speed", "direction")

    found = [
        Quantity(name, partial(rows, columns[name], units, name))
        for name, units in _UNITS.items()
        if np.isfinite(columns[name]).any()
    ]
    if np.isfinite(speed).any():
        if variable := np.count_nonzero((speed > 0) & np.isnan(direction)):
            source.notes.append(("Wind", f"{variable:,} with no steady direction give no u and v"))
        found += u_and_v(wind)
        found.append(Quantity("wind_speed", partial(rows, speed, "m s-1", "speed"), is_main=False))
    return found


def _quantities(source: Source) -> list[Quantity]:
    ascents, surface, others = _sorted(source)
    unread = "; ".join(
        f"{count:,} message{'s' * (count > 1)} of {kind}" for kind, count in others.most_common()
    )
    if others and not ascents and not surface:
        raise NoValuesError(
            f"{source.path} is BUFR with {unread}. Only radiosondes and surface reports are read. "
            "Make a DataFrame of the values, as with pdbufr, and pass that or its CSV file."
        )
    if others:
        source.notes.append(("  not read", unread))
    # Any bulletin of surface reports has some of rain or snow alone.
    if set(others) - {_OTHERS[_LAND], _OTHERS[_SEA]}:
        warn(f"Only the radiosondes and surface reports of {source.path} are read, not {unread}.")
    found = _of_ascents(source, ascents) if ascents else []
    return found + (_of_surface(source, surface) if surface else [])


BUFR = Instrument("BUFR", lambda source: source.kind == "BUFR", _quantities)
