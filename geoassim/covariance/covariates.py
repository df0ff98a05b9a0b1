"""Covariates in the mean: their values at observations and grid points, and their slopes."""

import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import xarray as xr

from geoassim.errors import InputError, either, listing, option
from geoassim.grids.grid import Grid
from geoassim.grids.horizontal import horizontal_weights
from geoassim.grids.layout import Layout
from geoassim.grids.times import nearest, on_one_scale, show_range
from geoassim.operators.interpolation import NEGLIGIBLE_SHARE, Sites
from geoassim.units import conversion, stated_units

Fields = Mapping[str, xr.DataArray | None]
Slopes = Mapping[str, float | tuple[float, float]]
# A column and its field are in other units if their sizes differ by more. µg/m³ to ppb is 1.9.
_ALIKE = 1.8
_COLLINEAR = 1e-8  # the share of a covariate's variance that the others leave


def check_covariates(given: object, slopes: object) -> None:
    if given is not None and not (
        isinstance(given, Mapping)
        and all(isinstance(one, xr.DataArray | None) for one in given.values())
    ):
        raise InputError('covariates must map names to DataArrays, such as {"elev": terrain}.')
    if slopes is not None and not isinstance(slopes, Mapping):
        raise InputError('slopes must map names to slopes, such as {"elev": -0.0065}.')
    for name, slope in (slopes or {}).items():
        if name not in (given or {}):
            raise InputError(f"There is a slope for {name!r}, which is not among the covariates.")
        pair: Any = (slope, 0) if isinstance(slope, numbers.Real) else slope
        is_pair = np.shape(pair) == (2,) and np.asarray(pair).dtype.kind in "iuf"
        if not (is_pair and np.isfinite(pair).all() and pair[1] >= 0):
            raise InputError(f"The slope of {name} must be a number, or a mean and a std.")


class Covariate:
    """One field, on a grid of its own, at some times. Without a field it is only a column."""

    def __init__(self, name: str, field: xr.DataArray | None) -> None:
        self.name, self.layout = name, None
        self.units, self.times = "", None
        if field is None:
            return
        try:
            self.layout = Layout(field.astype(float) if field.dtype == bool else field)
        except InputError as problem:
            raise InputError(f"The covariate {name}: {problem}") from problem
        (self.field,) = self.layout.fields.values()
        if self.layout.members > 1 or self.field.level_count > 1:
            raise InputError(f"The covariate {name} has levels or members. Select one.")
        self.units = self.field.stated_units
        self.times = self.field.times if self.field.time_count > 1 else None

    def time_numbers(
        self, times: np.ndarray | None, count: int, needs_all: bool = True
    ) -> np.ndarray:
        """Which of its times serves each of some others, or -1 for none."""
        if self.times is None:
            return np.zeros(count, int)
        if times is None:
            raise InputError(
                f"The covariate {self.name} has several times, and the analysis has none to choose "
                "by. Select one."
            )
        own, wanted = on_one_scale(self.times, times)
        found = nearest(own, np.nan_to_num(wanted, nan=own[0]))
        is_beyond = np.abs(own[found] - wanted) > np.median(np.diff(np.sort(own))) / 2 + 1e-6
        is_beyond &= (wanted < own.min()) | (wanted > own.max())
        if is_beyond.any() and (needs_all or is_beyond.all()):
            raise InputError(
                f"The covariate {self.name} covers {show_range(self.times)}, and is needed for "
                f"{show_range(times)}. Choose those times with {option('time')}."
            )
        return np.where(is_beyond, -1, found)

    def _values(self, time: int) -> np.ndarray:
        assert self.layout is not None
        (columns,) = self.layout.columns(self.layout.template)
        values = np.asarray(columns[time], float).ravel()
        return np.where(np.isfinite(values), values, np.nan)

    def at(self, lat: np.ndarray, lon: np.ndarray, time: np.ndarray) -> np.ndarray:
        """Interpolated from the points that have a value, or else NaN."""
        found = np.full(len(lat), np.nan)
        rows = np.flatnonzero(np.isfinite(lat + lon) & (np.abs(lat) <= 90) & (time >= 0))
        if self.layout is None or not len(rows):
            return found
        index, weight, inside = horizontal_weights(self.field.grid, lat[rows], lon[rows])
        for number in np.unique(time[rows]):
            at = np.flatnonzero((time[rows] == number) & inside)
            nodes = self._values(number)[index[at]]
            known = weight[at] * np.isfinite(nodes)
            total = known.sum(axis=1)
            total[total < NEGLIGIBLE_SHARE] = np.nan
            found[rows[at]] = (np.nan_to_num(nodes) * known).sum(axis=1) / total
        return found

    def on(self, grid: Grid, time: int) -> np.ndarray:
        if self.layout is None:
            return np.full(grid.lat.size, np.nan)
        own = self.field.grid
        if np.array_equal(own.lat, grid.lat) and np.array_equal(own.lon, grid.lon):
            return self._values(time)
        return self.at(grid.lat.ravel(), grid.lon.ravel(), np.full(grid.lat.size, time))

    def with_column(self, interpolated: np.ndarray, column: Any, units: str) -> np.ndarray:
        """The column's values in the field's units, and the field's where it has none."""
        if np.asarray(column).dtype.kind not in "biuf" or np.ndim(column) != 1:
            raise InputError(f"The covariate {self.name} must be one number for each row.")
        try:
            change = conversion(units, self.units, self.name)
        except InputError as problem:
            raise InputError(f"The covariate {self.name}: {problem}") from problem
        own = np.where(np.isfinite(column), column, np.nan) * change.scale + change.offset
        if (both := np.isfinite(own + interpolated)).any() and not (units and self.units):
            sizes = [float(np.mean(np.abs(one[both]))) for one in (own, interpolated)]
            # A few places may differ from their cells by as much as the field varies.
            least = 0 if both.sum() >= 5 else 2 * np.nanstd(self._values(0))
            if max(sizes) > _ALIKE * min(sizes) and np.ptp(sizes) > least:
                raise InputError(
                    f"The column {self.name} is typically {sizes[0]:.4g}, and its field at the "
                    f"same places {sizes[1]:.4g}. Are they in other units? Give both their units, "
                    f'as in a header "{self.name} (ft)" and the attribute units, or convert one.'
                )
        return np.where(np.isnan(own), interpolated, own)

    def observed(
        self, column: xr.DataArray | None, lat: np.ndarray, lon: np.ndarray, time: np.ndarray
    ) -> np.ndarray:
        if column is None and self.layout is None:
            raise InputError(
                f"The covariate {self.name!r} is no column of the observations, and has no field."
                + either(f' Read them with covariates=["{self.name}"].', "")
            )
        found = self.at(lat, lon, time)
        if column is None:
            return found
        return self.with_column(found, column.values, stated_units(column.attrs))


@dataclass(frozen=True, eq=False)
class SitesWithCovariates(Sites):
    covariates: np.ndarray  # (site, covariate)


class Covariates:
    """Those of one state. A slope's prior has a `mean` and a `std`, which is infinite for none."""

    def __init__(self, given: Fields, slopes: Slopes, layout: Layout) -> None:
        self.each = [Covariate(name, field) for name, field in given.items()]
        self.names = list(given)
        priors = [np.append(slopes.get(name, (0, np.inf)), 0)[:2] for name in given]
        self.mean, self.std = np.array(priors, float).T
        self.time = np.zeros((len(layout.layers.field), len(given)), int)
        self.stack = np.zeros(len(self.time), int)
        self.gridded: dict[tuple[int, int, int], np.ndarray] = {}
        for stack, own in enumerate(layout.stacks):
            self.stack[own.layers] = stack
            for field, (number, one) in ((f, e) for f in own.fields for e in enumerate(self.each)):
                times = one.time_numbers(field.times, field.time_count)
                self.time[field.layers, number] = times.repeat(field.level_count)
                for time in set(times.tolist()):
                    self.gridded[stack, number, time] = one.on(own.grid, time)

    def on_grid(self, layer: np.ndarray, point: np.ndarray) -> np.ndarray:
        found = np.empty((len(layer), len(self.each)))
        for own in np.unique(layer):
            for number, time in enumerate(self.time[own]):
                values = self.gridded[int(self.stack[own]), number, time]
                found[layer == own, number] = values[point[layer == own]]
        return found

    def at(
        self,
        layer: np.ndarray,
        lat: np.ndarray,
        lon: np.ndarray,
        column: Callable[[str], xr.DataArray | None],
    ) -> np.ndarray:
        """The values (place, covariate), from the places' own `column` where they have one."""
        pairs = zip(self.each, self.time[layer].T, strict=True)
        return np.column_stack([one.observed(column(one.name), lat, lon, t) for one, t in pairs])

    def with_sites(self, sites: Sites, column: Callable[[str], Any]) -> SitesWithCovariates:
        def of_sites(name: str) -> xr.DataArray | None:
            return None if (own := column(name)) is None else own[sites.row]

        values = self.at(sites.layer, sites.lat, sites.lon, of_sites)
        return SitesWithCovariates(*(getattr(sites, f.name) for f in fields(Sites)), values)  # type: ignore[call-arg]


def refuse_useless(names: list[str], values: np.ndarray) -> None:
    """Refuse covariates (observation, covariate) whose slopes the observations cannot tell."""
    if not names or not len(values):
        return
    apart = values - values.mean(axis=0)
    for number, name in enumerate(names):
        if np.ptp(values[:, number]) <= 1e-7 * np.abs(values[:, number]).max():
            raise InputError(
                f"The covariate {name} is {values[0, number]:g} at every observation, so its slope "
                f"cannot be told. Leave it out{either(', or give it in slopes=', '')}."
            )
        own, before = apart[:, number], apart[:, :number] / apart[:, :number].std(axis=0)
        slopes = np.linalg.lstsq(before, own)[0]
        if np.mean((own - before @ slopes) ** 2) < _COLLINEAR * np.mean(own**2):
            others = [n for n, s in zip(names, slopes, strict=False) if abs(s) > 1e-3 * own.std()]
            raise InputError(
                f"At the observations, the covariate {name} is collinear with {listing(others)}, "
                "so their slopes cannot be told apart. Leave one out."
            )


def explained(value: np.ndarray, covariates: np.ndarray) -> np.ndarray:
    """The part of one replicate's values that covariates explain, unmoved by gross values."""
    if len(value) < 2 * covariates.shape[1] + 3:
        return np.zeros(len(value))
    apart = covariates - np.median(covariates, axis=0)
    design = np.column_stack([np.ones(len(value)), apart / np.maximum(apart.std(axis=0), 1e-300)])
    slopes, miss = np.zeros(design.shape[1]), value - np.median(value)
    for _ in range(12):
        # Cauchy's weights, which leave a far value next to no pull.
        weight = 1 / np.hypot(1, miss / max(3.5 * np.median(np.abs(miss)), 1e-100))
        slopes = np.linalg.lstsq(design * weight[:, None], value * weight)[0]
        miss = value - design @ slopes
    return design[:, 1:] @ slopes[1:]


@dataclass(frozen=True, eq=False)
class Regression:
    """Covariates scaled to the observations, and the priors of their slopes on that scale."""

    centre: np.ndarray
    scale: np.ndarray
    mean: np.ndarray
    std: np.ndarray
    vague: float  # the std of a slope that some few observations cannot tell

    @classmethod
    def of(cls, covariates: Covariates, values: np.ndarray, departure: np.ndarray) -> "Regression":
        is_free = np.isinf(covariates.std)
        refuse_useless(np.array(covariates.names)[is_free].tolist(), values[:, is_free])
        scale = values.std(axis=0)
        scale = np.where(scale > 1e-7 * np.abs(values).max(axis=0), scale, 1)
        vague = 3 * float(departure.std() or 1)
        std = np.maximum(covariates.std * scale, 1e-9 * vague)
        return cls(values.mean(axis=0), scale, covariates.mean * scale, std, vague)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return (values - self.centre) / self.scale
