"""TEMPO, level 2: columns of NO2, formaldehyde and ozone over North America."""

import re
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from geoassim.errors import warn
from geoassim.observations.readers.instruments.base import Instrument, Quantity, Source
from geoassim.observations.readers.instruments.swaths import Arrays, Pixels, cut_above, hybrid
from geoassim.observations.readers.offsets import after, without_leap_seconds
from geoassim.observations.retrievals import EDGES, KERNEL, PRIOR
from geoassim.units import conversion, stated_units

_VERSIONS = (1, 2, 3, 4)
_GPS_EPOCH = np.datetime64("1980-01-06")
_SUPPORT = "support_data/"
_WEIGHTS, _EFFICIENCY = _SUPPORT + "scattering_weights", _SUPPORT + "layer_efficiency"
_MOLECULES = "molecules cm-2"
_SUN, _VIEW = "geolocation/solar_zenith_angle", "geolocation/viewing_zenith_angle"


def _edges(pixels: Pixels) -> np.ndarray:
    """The layers of GEOS, upwards. Their coefficients are attributes of the surface pressure."""
    field = pixels.source.variable(name := _SUPPORT + "surface_pressure")
    attrs = {key.lower(): value for key, value in field.attrs.items()}
    if not {"eta_a", "eta_b"} <= set(attrs):
        raise pixels.source.lacking(f"the attributes Eta_A and Eta_B of {name}")
    a, b = (np.asarray(attrs[key], float) for key in ("eta_a", "eta_b"))
    scale = conversion(stated_units(field.attrs) or "hPa", "Pa").scale
    return hybrid(100 * a, b, scale * pixels.take(field))


def _over_air_mass_factor(pixels: Pixels, weights: np.ndarray, name: str) -> np.ndarray:
    factor = pixels.read(_SUPPORT + name)
    weights /= np.where(factor > 0, factor, np.nan)[:, None]
    return weights


def _formaldehyde(pixels: Pixels) -> Arrays:
    if not pixels.source.has(_WEIGHTS):
        return {}
    kernel = _over_air_mass_factor(pixels, pixels.layers(_WEIGHTS), "amf")
    _check_against_prior(pixels, kernel, np.True_)
    return {EDGES: _edges(pixels), KERNEL: kernel}


def _troposphere(pixels: Pixels) -> Arrays:
    if not pixels.source.has(_WEIGHTS):
        return {}
    edges, weights = _edges(pixels), pixels.layers(_WEIGHTS)
    # The weights are those of NO2 at 220 K, and warmer NO2 absorbs less.
    warmth = pixels.layers(_SUPPORT + "temperature_profile") - 220
    weights *= 1 - warmth * (0.00316 - 3.39e-6 * warmth)
    kernel = _over_air_mass_factor(pixels, weights, "amf_troposphere")
    tropopause = 100 * pixels.read(_SUPPORT + "tropopause_pressure", units="hPa")
    is_below = edges[:, 1:] + edges[:, :-1] >= 2 * tropopause[:, None]
    cut_above(kernel, is_below.sum(axis=1) - 1)
    if is_below.shape == kernel.shape:
        _check_against_prior(pixels, kernel, is_below)
    return {EDGES: edges, KERNEL: kernel}


def _check_against_prior(pixels: Pixels, kernel: np.ndarray, is_counted: Any) -> None:
    """An air mass factor is the mean of the weights over the prior, which is thus seen whole."""
    if not pixels.source.has(name := _SUPPORT + "gas_profile"):
        return
    prior = pixels.layers(name) * is_counted
    with np.errstate(invalid="ignore", divide="ignore"):
        share = np.einsum("pl,pl->p", kernel, prior) / prior.sum(axis=1)
    if len(share := share[np.isfinite(share)]) and abs((usual := np.median(share)) - 1) > 0.05:
        warn(
            f"{pixels.source.path} is {pixels.source.title}, but its kernels see {usual:.0%} of "
            "its own prior, and not all. Its air mass factors may follow another convention, "
            "which would bias the model's columns by as much."
        )


def _ozone(pixels: Pixels) -> Arrays:
    """Eleven layers go upwards, each halving the pressure from one atmosphere."""
    if not pixels.source.has(_EFFICIENCY):
        return {}
    # Its units are spelled hPA.
    surface = 100 * pixels.read(_SUPPORT + "terrain_pressure").astype(np.float32)
    halved = np.append(101325 / 2 ** np.arange(11), 0).astype(np.float32)
    edges = np.minimum(halved, surface[:, None])
    edges[:, 0] = np.where(surface > halved[1], surface, np.nan)
    prior = pixels.layers(_SUPPORT + "a_priori_layer_o3", "DU")
    prior *= conversion("DU", "mol m-2").scale
    # The prior's lowest layer reaches down to one atmosphere, whatever the terrain.
    prior[:, 0] *= np.clip((surface - halved[1]) / halved[1], 0, 1)
    return {EDGES: edges, KERNEL: pixels.layers(_EFFICIENCY), PRIOR: prior}


class _Column(NamedTuple):
    name: str
    variable: str  # in the group "product"
    retrieval: Callable[[Pixels], Arrays] = lambda _: {}


class _Product(NamedTuple):
    """The first column that a file has is its main one. Variables should be below `limits`."""

    columns: tuple[_Column, ...]
    units: str = _MOLECULES
    flag: str = "product/main_data_quality_flag"
    cloud: str = _SUPPORT + "eff_cloud_fraction"
    limits: tuple[tuple[str, float], ...] = ((cloud, 0.2), (_SUN, 70))


_PRODUCTS = {
    "NO2": _Product(
        (
            _Column("no2", "vertical_column_troposphere", _troposphere),
            _Column("stratospheric_no2", "vertical_column_stratosphere"),
            _Column("total_no2", "vertical_column_total"),
        )
    ),
    "HCHO": _Product((_Column("hcho", "vertical_column", _formaldehyde),)),
    "O3TOT": _Product(
        (_Column("ozone", "column_amount_o3", _ozone),),
        "DU",
        "product/quality_flag",
        "product/fc",
        (("product/fc", 0.5), (_SUN, 80), (_VIEW, 80)),
    ),
}


def _columns(source: Source, kind: str) -> list[_Column]:
    return [one for one in _PRODUCTS[kind].columns if source.has(f"product/{one.variable}")]


def _kind_of(source: Source) -> str | None:
    if not {"/product", "/geolocation"} & set(source.groups):
        return None
    # Level 3 has the same groups, on a grid.
    if not any("mirror_step" in source.group(name).dims for name in ("product", "geolocation")):
        return None
    if stated := str(source.group().attrs.get("product_type", "")).upper():
        return stated if stated in _PRODUCTS else None
    return next((kind for kind in _PRODUCTS if _columns(source, kind)), None)


def _quantities(source: Source) -> list[Quantity]:
    kind = _kind_of(source)
    assert kind is not None
    source.product = f"TEMPO level 2 {kind}"
    source.version = str(source.group().attrs.get("processing_version", ""))
    major = re.search(r"\d+", source.version)
    if source.version and not (major and int(major[0]) in _VERSIONS):
        raise source.unknown_version(_VERSIONS)
    product = _PRODUCTS[kind]
    if not (columns := _columns(source, kind)):
        raise source.lacking(f"product/{product.columns[0].variable}")
    return [
        Quantity(one.name, partial(_read, source, product, one), (one.variable,), one is columns[0])
        for one in columns
    ]


def _read(source: Source, product: _Product, column: _Column) -> dict[str, Any]:
    pixels = Pixels.of(source, f"product/{column.variable}", product.units)
    source.notes.append(("  values", pixels.name))
    if (time := source.variable("geolocation/time")).dtype.kind != "M":
        time = after(_GPS_EPOCH, time, "s")
    rules: dict[str, Any] = {product.flag: ("0", partial(np.equal, 0))}
    rules |= {name: (f"below {most}", partial(np.greater, most)) for name, most in product.limits}
    columns = {
        "lat": pixels.read("geolocation/latitude"),
        "lon": pixels.read("geolocation/longitude"),
        # The clock is that of GPS, although its units do not say so.
        "time": pixels.take(without_leap_seconds(time, _GPS_EPOCH)),
        "error": pixels.errors(f"{pixels.name}_uncertainty"),
        "qc": pixels.flags(rules),
    }
    for own, name in (("quality", product.flag), ("cloud_fraction", product.cloud)):
        if source.has(name):
            columns[own] = pixels.read(name).astype(float)
    return pixels.table(columns, column.retrieval(pixels))


TEMPO = Instrument("TEMPO level 2", lambda source: _kind_of(source) is not None, _quantities)
