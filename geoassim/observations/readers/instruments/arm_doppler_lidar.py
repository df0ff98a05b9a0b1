"""The scans and stares of ARM's Doppler lidars, whose velocities are positive away from them."""

import re
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from geoassim.errors import option, warn
from geoassim.grids.sphere import EARTH_RADIUS_KM, degrees_of_vectors, east_and_north, unit_vectors
from geoassim.grids.winds import beam_of
from geoassim.observations.flags import Flag
from geoassim.observations.readers.instruments.base import Instrument, Quantity, Source
from geoassim.units import conversion, stated_units

# The signal-to-noise ratio plus 1, under which ARM's own wind retrieval takes a gate for noise.
_LEAST_INTENSITY = 1.008
# Degrees from the zenith. Within the first, a ray sees less than a tenth of the horizontal wind.
_STEEP, _VERTICAL = 5, 0.5
# Metres. A file may have gates out to 120 km, but an echo hardly comes from further than this.
_REACH = 12000


def _recognises(source: Source) -> bool:
    design = str(source.group().attrs.get("dod_version"))
    is_named = re.match(r"dl(mc)?(ppi|rhi|fpt|usr)\d?-", design)
    return bool(is_named) or all(map(source.has, ("base_time", "radial_velocity", "intensity")))


def _quantities(source: Source) -> list[Quantity]:
    source.version = str(source.group().attrs.get("dod_version", ""))
    if (major := re.search(r"-(\d+)\.\d+$", source.version)) and int(major[1]) > 1:
        raise source.unknown_version(["those whose last part is below 2.0"])
    offered = [Quantity("los_wind", partial(_along_beam, source), ("radial_velocity", "wind"))]
    if (np.abs(source.variable("elevation").values - 90) <= _VERTICAL).any():
        offered.append(Quantity("w", partial(_upward, source), is_main=False))
    return offered


def _along_beam(source: Source) -> dict[str, Any]:
    table, from_zenith = _gates(source), np.abs(source.variable("elevation").values - 90)
    if steep := np.count_nonzero(from_zenith < _STEEP):
        table["qc"][np.abs(table["elevation"] - 90) < _STEEP] = Flag.SOURCE_FLAG
        cure = f" For the vertical wind, choose {option('variable', 'w')}."
        warn(
            f"In {source.path}, {steep:,} of {from_zenith.size:,} rays point straight up, or "
            f"within {_STEEP}° of that, and see next to no horizontal wind."
            + " They are flagged." * source.request.source_flags
            + cure * bool((from_zenith <= _VERTICAL).any())
        )
    meaning = str(source.variable("azimuth").attrs.get("long_name", "north"))
    if "north" not in meaning.lower():
        warn(f"The azimuth of {source.path} is taken from true north, but is called {meaning!r}.")
    if source.request.source_flags and not steep:
        _warn_of_blind_range(source, table, len(from_zenith))
    return table


def _warn_of_blind_range(source: Source, table: dict[str, Any], rays: int) -> None:
    """The outgoing pulse may swamp the nearest gates, whose high intensity passes for a signal."""
    if rays < 4 or np.hypot(*np.mean(beam_of(table["azimuth"], 0), axis=1)) > 0.5:
        return
    gates = np.where(table["qc"] == Flag.USED, table["value"], np.nan).reshape(rays, -1)
    swing, distance = gates.std(axis=0), table["range"][: gates.shape[1]]
    if not np.isfinite(swing).any():
        return
    # A wind gives opposite signs in opposite rays.
    is_alike = (swing < 0.3 * np.nanmedian(swing)) & (distance < 1000)
    if (count := int(is_alike.argmin())) < 2:
        return
    first = round(distance[count - 1 : count + 1].mean())
    if not any(one.column == "range" and ">" in one.relation for one in source.request.where):
        warn(
            f"In {source.path}, the gates nearer than {first:g} m have one velocity in all "
            "directions, which is a calm or the lidar's own pulse. ARM does not flag them. To "
            f"leave them out, give {option('where', f'range>{first:g}')}."
        )


def _upward(source: Source) -> dict[str, Any]:
    table = _gates(source)
    rows = np.abs(table["elevation"] - 90) <= _VERTICAL
    return {name: column[rows] if np.ndim(column) else column for name, column in table.items()}


def _gates(source: Source) -> dict[str, Any]:
    velocity = source.variable("radial_velocity").transpose(..., "range")

    def spread(found: xr.Variable) -> np.ndarray:
        return found.set_dims(dict(velocity.sizes)).transpose(*velocity.dims).values.ravel()

    def column(name: str, units: str = "") -> np.ndarray:
        found = source.variable(name)
        scale = conversion(stated_units(found.attrs), units, name).scale if units else 1
        return scale * spread(found).astype(float)

    distance, azimuth, elevation = column("range", "m"), column("azimuth"), column("elevation")
    site = column("lat"), column("lon")
    east, north = east_and_north(*site)
    bearing = np.radians(azimuth)[:, None]
    # Past the zenith, as in an RHI scan, the cosine puts a gate behind the lidar.
    arc = (distance * np.cos(np.radians(elevation)) / (1000 * EARTH_RADIUS_KM))[:, None]
    outward = np.sin(bearing) * east + np.cos(bearing) * north
    lat, lon = degrees_of_vectors(np.cos(arc) * unit_vectors(*site) + np.sin(arc) * outward)
    if (time := source.variable("time", "time_offset")).dtype.kind != "M":
        raise source.lacking("the date in the units of time")
    is_bad = np.zeros(velocity.size, bool)
    further = {}
    if source.request.source_flags or source.has("intensity"):
        further["intensity"] = column("intensity")
        is_bad = ~(further["intensity"] >= _LEAST_INTENSITY)
        source.notes.append(("  noise", f"gates with an intensity under {_LEAST_INTENSITY}"))
        if far := np.count_nonzero(~is_bad & (distance > _REACH)):
            cure = option("where", f"range<{_REACH}")
            text = f"{far:,} gates beyond {_REACH} m pass, probably by chance; {cure} drops them"
            source.notes.append(("  far gates", text))
    for name in filter(source.has, ("qc_radial_velocity", "qc_azimuth", "qc_elevation")):
        is_bad |= spread(_fails(source, name))
    return {
        "value": column("radial_velocity", "m s-1"),
        "units": "m s-1",
        "lat": lat,
        "lon": lon,
        "time": spread(time),
        "level": column("alt", "m") + distance * np.sin(np.radians(elevation)),
        "level_units": "m",
        "azimuth": azimuth,
        "elevation": elevation,
        "station": _station(source),
        "profile": np.arange(velocity.size) // max(velocity.shape[-1], 1),
        "range": distance,
        **further,
        "qc": np.where(is_bad, Flag.SOURCE_FLAG, Flag.USED),
    }


def _fails(source: Source, name: str) -> xr.Variable:
    """Whether any test failed but those that ARM calls indeterminate. Each test is a bit."""
    flags, harmless = source.variable(name), 0
    for key, text in (source.group().attrs | flags.attrs).items():
        if (bit := re.fullmatch(r"(?:qc_)?bit_(\d+)_assessment", key)) and text == "Indeterminate":
            harmless |= 1 << (int(bit[1]) - 1)
    return flags.copy(data=flags.fillna(-1).values.astype(np.int64) & ~harmless != 0)


def _station(source: Source) -> str:
    """Such as sgpC1: the site and the facility."""
    attrs = source.group().attrs
    facility = str(attrs.get("facility_id", "")).partition(":")[0]
    return f"{attrs.get('site_id', '')}{facility}".strip() or source.path.name.partition(".")[0]


ARM_DOPPLER_LIDAR = Instrument("ARM Doppler lidar", _recognises, _quantities)
