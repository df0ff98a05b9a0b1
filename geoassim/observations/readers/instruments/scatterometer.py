"""Level 2 ocean winds of the OSI SAF at KNMI: ASCAT, and the other scatterometers in its layout."""

import re
from functools import partial

import numpy as np

from geoassim.errors import InputError
from geoassim.observations.flags import Flag
from geoassim.observations.readers.instruments.base import Instrument, Quantity, Source
from geoassim.observations.readers.instruments.vectors import Rows, component, u_and_v, with_a_value
from geoassim.observations.readers.quantities import called

# The first of the four digits of the wind processor's version.
_VERSIONS = (1, 2, 3, 4)
_FLAGS = "wvc_quality_flag"
# The user manual rejects by these three alone.
_REJECTING = {
    "variational_quality_control_fails": 2**16,
    "knmi_quality_control_fails": 2**17,
    "product_monitoring_event_flag": 2**18,
}
_REQUIRED_ACCURACY = 2.0


def _recognises(source: Source) -> bool:
    root = source.group()
    # The general reader takes its other variables, however the user spells them.
    if set(called(map(str, root.data_vars), source.request.variable or "")) - {"wind_speed"}:
        return False
    is_knmi = "KNMI" in str(root.attrs.get("institution"))
    return "NUMCELLS" in root.dims and (is_knmi or (source.has(_FLAGS) and source.has("wind_dir")))


def _quantities(source: Source) -> list[Quantity]:
    attrs = source.group().attrs
    source.version = str(attrs.get("software_identification_wind", "")).strip()
    if source.version.isdigit() and int(source.version) // 1000 > max(_VERSIONS):
        raise source.unknown_version([f"{major}xxx" for major in _VERSIONS])
    if "source" in attrs:
        source.notes.append(("Instrument", str(attrs["source"])))
    speed = Quantity("wind_speed", partial(_cells, source), is_main=False)
    return [*u_and_v(partial(_component, source)), speed]


def _values(source: Source, name: str) -> np.ndarray:
    """A variable at every cell."""
    return source.variable(name).set_dims(dict(source.variable("wind_speed").sizes)).values.ravel()


def _cells(source: Source) -> Rows:
    rows = {name: _values(source, name) for name in ("lat", "lon", "time")}
    if rows["time"].dtype.kind != "M":
        raise source.lacking("the units of time")
    return rows | {
        "value": _values(source, "wind_speed"),
        "units": source.variable("wind_speed").attrs.get("units", "m s-1"),
        "qc": np.where(_is_rejected(source), Flag.SOURCE_FLAG, Flag.USED) * _has_wind(source),
    }


def _has_wind(source: Source) -> np.ndarray:
    return np.isfinite(_values(source, "wind_speed"))


def _is_rejected(source: Source) -> np.ndarray:
    if not source.request.source_flags:
        return np.zeros((), bool)
    attrs, flags = source.variable(_FLAGS).attrs, _values(source, _FLAGS)
    meanings = str(attrs.get("flag_meanings", "")).split()
    masks = dict(zip(meanings, np.ravel(attrs.get("flag_masks", ())), strict=False))
    bits = sum(int(masks.get(name, usual)) for name, usual in _REJECTING.items())
    source.notes.append(("Quality", "rejected by the KNMI, variational and monitoring flags"))
    return np.nan_to_num(flags, nan=bits).astype(np.int64) & bits != 0


def _goes_there(source: Source) -> bool:
    """Older files say so only in their global comment."""
    own = source.variable("wind_dir").attrs
    stated = f"{own.get('standard_name')} {source.group().attrs.get('comment')}".lower()
    goes = re.search("wind_to_direction|oceanographic convention", stated)
    comes = re.search("wind_from_direction|meteorological convention", stated)
    if goes and comes:
        raise InputError(
            f"{source.path} is {source.title}, and says both that wind_dir is where the wind goes "
            "and where it comes from. Correct its standard_name or the global comment."
        )
    sense = f"wind_dir is where the wind {'comes from' if comes else 'goes'}"
    if goes or comes:
        source.notes.append(("Wind", sense))
    else:
        cure = "if not, give it the standard_name wind_from_direction"
        source.notes.append(("Assumed", f"{sense}, as usual in this product; {cure}"))
    return not comes


def _component(source: Source, name: str) -> Rows:
    rows, sign = _cells(source), -1 if _goes_there(source) else 1
    rows["value"] = sign * component(name, rows["value"], _values(source, "wind_dir")) + 0.0
    if source.request.columns.get("level") != "":
        rows |= {"level": 10.0, "level_units": "m above ground"}
    if source.has("wvc_index"):
        rows["wvc_index"] = _values(source, "wvc_index")
    if not source.request.has_error_for(name):
        accuracy = f"{_REQUIRED_ACCURACY:g} m s-1, the OSI SAF's required accuracy of a component"
        source.notes.append(("Error", accuracy))
    return with_a_value(rows | {"usual_error": _REQUIRED_ACCURACY})


SCATTEROMETER = Instrument("OSI SAF scatterometer wind (level 2)", _recognises, _quantities)
