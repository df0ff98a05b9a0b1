"""What DART takes for granted of an observation, by the name of its type."""

import re
from typing import NamedTuple

import numpy as np

_IN_WATER = "ARGO|ADCP|FLOAT|DRIFTER|GLIDER|MOORING|BOTTLE|[TX]?CTD|STD|[MXD]BT|APB|FERRYBOX"
_ALOFT = "RADIOSONDE|DROPSONDE|AIRCRAFT|ACARS|AIREP|AMDAR|PILOT|PROFILER|AIRS|ATOV|SATEM|SAT"
_ALOFT += "|INSAT3D|AURAMLS|SABER|CIMMS_AMV|VADWND|DWL"
_STATIONS = "SFC|METAR|SYNOP|MESONET|SHIP|BUOY"


class Scale(NamedTuple):
    """DART's units, and the range in which values in them typically lie."""

    units: str
    low: float = -np.inf
    high: float = np.inf

    def is_belied_by(self, values: np.ndarray) -> bool:
        known = values[np.isfinite(values)]
        return bool(len(known)) and not self.low <= np.median(known) <= self.high


# The first that matches holds. The bare TEMPERATURE is absent: it is K in air and °C in water.
_SCALES = {
    r"WIND_COMPONENT|HORIZONTAL_WIND|_METER_WIND|WIND_SPEED|[UV]_WIND_10M": Scale("m s-1"),
    r"CURRENT_COMPONENT|RADIAL_VELOCITY": Scale("m s-1"),
    rf"^({_IN_WATER}|OI_SEA_SURFACE)_TEMPERATURE|^SATELLITE_\w+_SST": Scale("degC", -5, 45),
    rf"({_ALOFT}|{_STATIONS}|BOGUS|TOWER|TOWER_AIR|EVAL|SKIN|SOIL)_TEMPERATURE": Scale("K", 100),
    r"DEWPOINT$|(DEWPOINT|POT_TEMP)_2_METER|^TEMPERATURE_2M|^POTENTIAL_TEMP": Scale("K", 100),
    r"SPECIFIC_HUMIDITY": Scale("kg kg-1", high=0.1),
    r"RELATIVE_HUMIDITY": Scale("1", high=1.5),
    r"SALINITY|^SATELLITE_SSS": Scale("kg kg-1", high=0.1),
    r"(SFC|(?<!SEA_)SURFACE)_PRESSURE": Scale("Pa", 2e4),
    r"^((AIREP|AMDAR|BOGUS|PILOT|PROFILER)_)?PRESSURE$": Scale("Pa"),
    r"ALTIMETER": Scale("hPa", 800, 1200),
    r"GEOPOTENTIAL_H(EI)?GH?T|SEA_SURFACE_(HEIGHT|ANOMALY)|^SATELLITE_SSH": Scale("m"),
    r"TOTAL_PRECIPITABLE_WATER": Scale("cm", high=10),
    r"^RADAR_\w*REFLECTIVITY": Scale("dBZ"),
    r"^TOWER_\w+_HEAT_FLUX": Scale("W m-2"),
}
# DART reads further lines after the kind of these: a ray, a beam, a channel, a kernel.
_WITH_METADATA = (
    r"GPSRO_REFRACTIVITY|(DOPPLER|HFRADAR)_RADIAL_VELOCITY|\w+_\d+_\w+_(RADIANCE|TB|BDRF)"
    r"|(MOPITT|IASI)_CO_RETRIEVAL|GEO_CO_(ASI|EUR|NAM)|GOES_[CIL]WP_(PATH|ZERO)|TES_NADIR_OBS"
    r"|COSMOS_NEUTRON_INTENSITY|HARMONIZED_SIF|STREAM_FLOW|SLANT_GPS_VTEC"
    r"|RAW_STATE_(1D_INTEGRAL|VAR_POWER)"
)
_AT_STATION = rf"(^|_)({_STATIONS})_|(?<!SEA_)SURFACE_(PRESSURE|ALTIMETER)|_2M$|_10M$"
_AT_SURFACE = (
    r"SURFACE|_SS[THS]$|SEAICE|SNOW|LEAF|_FPAR|BIOMASS|OCEAN_COLOR|^TOWER_|_SIF$|PRECIPITABLE"
)


def _is(pattern: str, name: str) -> bool:
    return re.search(pattern, name.upper()) is not None


def scale_of(name: str) -> Scale:
    """Its units are empty if they are not known."""
    return next((scale for pattern, scale in _SCALES.items() if _is(pattern, name)), Scale(""))


def needs_metadata(name: str) -> bool:
    return _is(f"^({_WITH_METADATA})$", name)


def is_of_station(name: str) -> bool:
    """Whether DART takes its height for that of the ground."""
    return _is(_AT_STATION, name)


def may_be_at_surface(name: str) -> bool:
    """Whether an observation without a level is there. A user's own type may be a whole column."""
    return is_of_station(name) or _is(_AT_SURFACE, name) or bool(scale_of(name).units)


def is_aloft(name: str) -> bool:
    return _is(f"^({_ALOFT})_", name) and not (is_of_station(name) or _is(_AT_SURFACE, name))


def is_in_water(name: str) -> bool:
    """Whether DART takes its height for a depth."""
    return _is(f"^({_IN_WATER})_|SALINITY|CURRENT_COMPONENT", name)
