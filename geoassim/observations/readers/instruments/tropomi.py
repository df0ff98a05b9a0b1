"""TROPOMI on Sentinel-5P, level 2: columns of ozone, methane, NO2, CO, formaldehyde and SO2."""

import re
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from geoassim.observations.readers.instruments.base import Instrument, Quantity, Source
from geoassim.observations.readers.instruments.swaths import Arrays, Pixels, cut_above, hybrid
from geoassim.observations.readers.offsets import after
from geoassim.observations.retrievals import AIR, EDGES, KERNEL, PRIOR

_RESULTS, _INPUT = "PRODUCT/SUPPORT_DATA/DETAILED_RESULTS/", "PRODUCT/SUPPORT_DATA/INPUT_DATA/"
_PROCESSORS = (1, 2)
_MOLES = "mol m-2"


def _version(source: Source) -> tuple[int, ...]:
    """Empty if the file does not say."""
    return tuple(map(int, re.findall(r"\d+", source.version)))


def _ozone(pixels: Pixels, kernel: np.ndarray) -> Arrays:
    """Layers go upwards. Over high ground there is one less."""
    edges = pixels.layers(_RESULTS + "pressure_grid", "Pa")
    prior = pixels.layers(_RESULTS + "ozone_profile_apriori", _MOLES)
    if () < _version(pixels.source) < (1, 1, 4):
        # The grid and the prior then leave their last place empty, but the kernel its first.
        is_short = np.isnan(edges[:, -1])
        kernel[is_short, :-1] = kernel[is_short, 1:]
    edges[edges[:, 0] == edges[:, 1], 0] = np.nan
    return {EDGES: edges, KERNEL: kernel, PRIOR: prior}


def _methane(pixels: Pixels, kernel: np.ndarray) -> Arrays:
    """Layers go downwards, and are equally thick in pressure."""
    surface = pixels.read(_INPUT + "surface_pressure", units="Pa")
    step = pixels.read(_INPUT + "pressure_interval", units="Pa")
    edges = np.multiply.outer(step, np.arange(-kernel.shape[1], 1), dtype=np.float32)
    edges += surface[:, None]
    return {
        EDGES: np.maximum(edges, 0, out=edges),
        KERNEL: kernel,
        PRIOR: pixels.layers(_INPUT + "methane_profile_apriori", _MOLES),
        AIR: pixels.layers(_INPUT + "dry_air_subcolumns", _MOLES),
    }


def _carbon_monoxide(pixels: Pixels, kernel: np.ndarray) -> Arrays:
    """Layers of 1 km go downwards, and each has the pressure at its bottom."""
    edges = np.pad(pixels.layers(_RESULTS + "pressure_levels", "Pa"), ((0, 0), (1, 0)))
    # Before processor 2.4 the kernel is in metres. Its size tells that even with no attributes.
    if np.count_nonzero(kernel > 30) > np.count_nonzero(kernel <= 30):
        kernel /= 1000
    arrays = {EDGES: edges, KERNEL: kernel}
    # The retrieval scales its prior, which therefore cancels, and older files have none.
    if pixels.source.has(prior := _INPUT + "carbonmonoxide_profile_apriori"):
        arrays[PRIOR] = pixels.layers(prior, _MOLES)
    return arrays


def _nitrogen_dioxide(pixels: Pixels, kernel: np.ndarray) -> Arrays:
    """The file's kernel is that of the total column."""
    total, own = (pixels.read(f"PRODUCT/air_mass_factor_{k}") for k in ("total", "troposphere"))
    kernel *= (total / np.where(own > 0, own, np.nan))[:, None]
    cut_above(kernel, pixels.read("PRODUCT/tm5_tropopause_layer_index"))
    return _on_tm5_layers(pixels, kernel)


def _formaldehyde(pixels: Pixels, kernel: np.ndarray) -> Arrays:
    # Processor 1 names no tropopause.
    if pixels.source.has(name := _INPUT + "tm5_tropopause_layer_index"):
        cut_above(kernel, pixels.read(name))
    return _on_tm5_layers(pixels, kernel)


def _on_tm5_layers(pixels: Pixels, kernel: np.ndarray) -> Arrays:
    """The coefficients go upwards. They are of each layer's two edges, or else of its middle."""
    a, b = (
        pixels.source.variable(f"PRODUCT/{name}", _INPUT + name).squeeze().values
        for name in ("tm5_constant_a", "tm5_constant_b")
    )
    surface = pixels.read(_INPUT + "surface_pressure", units="Pa")
    if a.ndim == 2:
        a, b = (np.append(pairs[:, 0], pairs[-1, 1]) for pairs in (a, b))
        return {EDGES: hybrid(a, b, surface), KERNEL: kernel}
    edges = hybrid(np.append(a, 0), np.append(b, 0), surface)
    edges[:, 1:-1] = np.sqrt(edges[:, :-2] * edges[:, 1:-1])
    edges[:, 0] = surface
    return {EDGES: edges, KERNEL: kernel}


class _Gas(NamedTuple):
    """`column` names the values in PRODUCT, and with each of `corrected` other versions of them."""

    name: str
    code: str
    column: str
    kernel: str
    retrieval: Callable[[Pixels, np.ndarray], Arrays]
    least_quality: float = 0.5
    units: str = _MOLES
    corrected: tuple[str, ...] = ()


_KERNEL, _COLUMN_KERNEL = _RESULTS + "averaging_kernel", _RESULTS + "column_averaging_kernel"
_GASES = (
    _Gas("ozone", "O3", "ozone_total_vertical_column", _KERNEL, _ozone),
    _Gas(
        "ch4",
        "CH4",
        "methane_mixing_ratio",
        _COLUMN_KERNEL,
        _methane,
        units="ppb",
        corrected=("_bias_corrected", "_bias_corrected_destriped"),
    ),
    _Gas(
        "no2",
        "NO2",
        "nitrogendioxide_tropospheric_column",
        "PRODUCT/averaging_kernel",
        _nitrogen_dioxide,
        least_quality=0.75,
    ),
    _Gas(
        "co",
        "CO",
        "carbonmonoxide_total_column",
        _COLUMN_KERNEL,
        _carbon_monoxide,
        corrected=("_corrected",),
    ),
    _Gas("hcho", "HCHO", "formaldehyde_tropospheric_vertical_column", _KERNEL, _formaldehyde),
    _Gas("so2", "SO2", "sulfurdioxide_total_vertical_column", _KERNEL, _on_tm5_layers),
)


def _endings(source: Source, gas: _Gas) -> list[str]:
    return [end for end in ("", *gas.corrected) if source.has(f"PRODUCT/{gas.column}{end}")]


def _gas_of(source: Source) -> _Gas | None:
    if "/PRODUCT" not in source.groups:
        return None
    # Its successors have much the same layout.
    if "TROPOMI" not in str(source.group().attrs.get("sensor", "TROPOMI")).upper():
        return None
    stated = str(source.group("METADATA/GRANULE_DESCRIPTION").attrs.get("ProductShortName"))
    return next(
        (gas for gas in _GASES if _endings(source, gas) or stated.strip("_") == f"L2__{gas.code}"),
        None,
    )


def _quantities(source: Source) -> list[Quantity]:
    gas = _gas_of(source)
    assert gas is not None
    source.product = f"TROPOMI level 2 {gas.code}"
    source.version = str(source.group().attrs.get("processor_version", ""))
    if source.version and _version(source)[:1] not in [(major,) for major in _PROCESSORS]:
        raise source.unknown_version([f"{major}.x" for major in _PROCESSORS])
    if not (endings := _endings(source, gas)):
        raise source.lacking(f"PRODUCT/{gas.column}")
    return [
        Quantity(
            gas.name + end * (end != endings[0]),
            partial(_read, source, gas, end),
            (gas.column + end,),
            is_main=end == endings[0],
        )
        for end in endings
    ]


def _read(source: Source, gas: _Gas, ending: str) -> dict[str, Any]:
    pixels = Pixels.of(source, f"PRODUCT/{gas.column}{ending}", gas.units)
    source.notes.append(("  values", pixels.name))
    least, quality = gas.least_quality, "PRODUCT/qa_value"
    columns = {
        "lat": pixels.read("PRODUCT/latitude"),
        "lon": pixels.read("PRODUCT/longitude"),
        "time": _times(pixels),
        "error": pixels.errors(f"PRODUCT/{gas.column}_precision"),
        "qc": pixels.flags({quality: (f"at least {least}", lambda qa: _quality(qa) >= least)}),
    }
    if source.has(quality):
        columns["quality"] = _quality(pixels.read(quality))
    if not source.has(gas.kernel):
        return pixels.table(columns, {})
    return pixels.table(columns, gas.retrieval(pixels, pixels.layers(gas.kernel)))


def _quality(qa: np.ndarray) -> np.ndarray:
    """From 0 to 1. It is stored in hundredths, whose scale some subsets lose."""
    return np.round(qa.astype(float) * (1 if (qa > 1.005).any() else 100)) / 100


def _times(pixels: Pixels) -> np.ndarray:
    source, name = pixels.source, "PRODUCT/delta_time"
    if source.has(name):
        if (field := source.variable(name)).dtype.kind == "M":
            return pixels.take(field)
        if (base := source.variable("PRODUCT/time")).dtype.kind != "M":
            base = after(np.datetime64("2010-01-01"), base, "s")
        times = after(base, field, "ms")
        # The base is the midnight before the orbit. Some subsetters let the offsets overflow.
        if not (abs(times - base) > np.timedelta64(2, "D")).any():
            return pixels.take(times)
    if not source.has("PRODUCT/time_utc"):
        raise source.lacking(f"a {name} within the orbit" if source.has(name) else name)
    field = source.variable("PRODUCT/time_utc")
    texts = np.char.rstrip(field.values.astype(str), "Z")
    if (np.char.str_len(texts) < len("2019-03-11T11:15:37")).all():
        raise source.lacking(f"whole times in {name} or PRODUCT/time_utc")
    return pixels.take(field.copy(data=texts.astype("M8[ns]")))


TROPOMI = Instrument("TROPOMI level 2", lambda source: _gas_of(source) is not None, _quantities)
