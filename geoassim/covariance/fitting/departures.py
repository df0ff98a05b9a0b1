"""What is fitted: one quantity's values less the background, replicate by replicate."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from geoassim.covariance.covariates import Covariate, Fields, explained
from geoassim.covariance.fitting.gross import gross_values
from geoassim.covariance.fitting.replicates import replicates_of, some_of
from geoassim.errors import InputError, listing, option
from geoassim.grids.blocks import computed, defer
from geoassim.grids.layout import Layout, State
from geoassim.grids.sphere import unit_vectors
from geoassim.grids.times import nearest, on_one_scale, show_range
from geoassim.observations.flags import Flag, count_reasons, hint_at_source_flags
from geoassim.observations.table import Table, groups, own_flags
from geoassim.observations.time_bins import by_time_bin
from geoassim.operators.observation_operator import ObservationOperator
from geoassim.transforms import IDENTITY, Transform

# From a replicate's positions, departures, values and errors, which observations are wrong.
Screen = Callable[[np.ndarray, np.ndarray, np.ndarray, np.ndarray], np.ndarray]
# So that a calm day does not condemn what is usual, a gross value is also this many of the typical
# replicate's standard deviations from its median.
_USUAL = 8
BACKGROUND = "the background"


@dataclass(frozen=True, eq=False)
class Departures:
    """Arrays along `table`, in the `units` of the background, if there is one."""

    table: Table
    value: np.ndarray  # NaN where the observation is not to be fitted
    observed: np.ndarray
    error: np.ndarray
    units: str
    scale: float  # from the units of the first observation
    times: list[np.ndarray]  # the usable observations of each time bin
    background: np.ndarray | None = None  # H(x)
    covariates: Mapping[str, np.ndarray] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        obs: xr.Dataset,
        background: State | None,
        by_day: bool = False,
        covariates: Fields | None = None,
    ) -> "Departures":
        found = cls._plain(obs, background, by_day)
        table, values = found.table, {}
        for name, given in (covariates or {}).items():
            one = Covariate(name, given)
            times = None if table.time is None else table.time[found.usable]
            time = np.zeros(len(table), int)
            time[found.usable] = one.time_numbers(times, int(found.usable.sum()), False)
            values[name] = one.observed(obs.get(name), table.lat, table.lon, time)
            if found.usable.any() and np.isnan(values[name][found.usable]).all():
                raise InputError(
                    f"No observation has a value of the covariate {name}. Does it cover them?"
                )
            found = found.without(np.isnan(values[name]))
        return replace(found, covariates=values).only(found.usable) if values else found

    @classmethod
    def _plain(cls, obs: xr.Dataset, background: State | None, by_day: bool) -> "Departures":
        table = Table.of(obs)
        if len(quantities := np.unique(table.quantity)) > 1:
            raise InputError(
                f"Fit one quantity at a time; the observations have {listing(quantities)}."
            )
        if background is None:
            if len(units := np.unique(table.units)) > 1:
                raise InputError(
                    f"The observations mix the units {listing(u or 'none' for u in units)}. Have "
                    f"them converted, as with {option('units', str(units[-1]))}, or keep the rows "
                    f"of one with {option('where')}."
                )
            value = np.where(own_flags(table) == Flag.USED, table.value, np.nan)
            times = _time_bins(table, value, None, by_day)
            return cls(table, value, table.value, table.error, "".join(units), 1.0, times)
        layout = Layout(background)
        timeless = obs.drop_vars("time", errors="ignore")
        H = ObservationOperator(layout, timeless if layout.has_one_time else obs)
        Hx, network = H.of_state(background)
        background_Hx: Any = computed(defer(partial(np.mean, axis=1, dtype=float), Hx))
        if network.qc.all() and len(network.qc):
            raise InputError(
                f"No observation is usable, so nothing can be fitted: {count_reasons(network.qc)}."
                + _why_unusable(table, layout, network.qc)
            )
        value = np.where(network.qc == Flag.USED, network.value - background_Hx, np.nan)
        axis = next((f.times for f in layout.fields.values() if f.time_count > 1), None)
        times, scale = _time_bins(table, value, axis, by_day), float(network.scale[:1].prod())
        units_seen = "".join(network.units[:1])
        return cls(
            table, value, network.value, network.error, units_seen, scale, times, background_Hx
        )

    @property
    def usable(self) -> np.ndarray:
        return np.isfinite(self.value)

    @property
    def mean(self) -> float:
        return float(self.value[self.usable].mean()) if self.usable.any() else 0.0

    @property
    def replicates(self) -> list[np.ndarray]:
        """The observations of each time bin and level, with those that were left out since."""
        return replicates_of(self.table.level, self.times)

    def binned(self, number: np.ndarray) -> "Departures":
        """With each observation in the time bin of that number, or in none for NaN."""
        value = np.where(np.isfinite(number), self.value, np.nan)
        rows = np.flatnonzero(np.isfinite(value))
        return replace(self, value=value, times=[rows[at] for _, at in groups(number[rows])])

    def without(self, rows: np.ndarray) -> "Departures":
        return replace(self, value=np.where(rows, np.nan, self.value))

    def transformed(self, g: Transform) -> "Departures":
        """Without the values that have no transform."""
        if g is IDENTITY:
            return self
        z, background = g.forward(self.observed), self.background
        background = None if background is None else g.forward(background)
        value = np.where(self.usable, z - (0 if background is None else background), np.nan)
        error = g.forward_error(self.observed, self.error)
        return replace(self, value=value, observed=z, error=error, units="", background=background)

    def with_background(self) -> "Departures":
        """With that as the last covariate, so that its slope here is its own less 1."""
        assert self.background is not None
        return replace(self, covariates={**self.covariates, BACKGROUND: self.background})

    def covariates_of(self, rows: np.ndarray) -> np.ndarray:
        """The values (row, covariate)."""
        return np.array([one[rows] for one in self.covariates.values()]).reshape(-1, len(rows)).T

    def _unexplained(self, rows: np.ndarray) -> np.ndarray:
        """Some of a replicate's departures, less what the covariates explain."""
        value = self.value[rows]
        return value - explained(value, self.covariates_of(rows)) if self.covariates else value

    def as_shares(self, of: np.ndarray) -> "Departures":
        return replace(
            self,
            value=self.value / of,
            observed=self.observed / of,
            error=self.error / of,
            units="",
        )

    def only(self, rows: np.ndarray) -> "Departures":
        times = [at[rows[at]] for at in self.times if rows[at].any()]
        return replace(self.without(~rows), times=times)

    def gross(self, leniency: float = 1) -> np.ndarray:
        """Which observations hold gross values."""
        replicates = self.replicates
        gross = self._failing(partial(gross_values, leniency=leniency), replicates)
        sound = [self.value[at[~gross[at]]] for at in replicates] if gross.any() else []
        # Levels differ in their spread for good reason.
        if len(sound) > 2 and len(replicates) == len(self.times):
            least = _USUAL * np.median([values.std() for values in sound])
            for at, values in zip(replicates, sound, strict=True):
                gross[at] &= np.abs(self.value[at] - np.median(values)) > least
        return gross

    def failing(self, screen: Screen) -> np.ndarray:
        """Which observations fail a costlier screen, in the replicates that a fit takes."""
        return self._failing(screen, some_of(self.replicates))

    def _failing(self, screen: Screen, replicates: list[np.ndarray]) -> np.ndarray:
        usable, fails = self.usable, np.zeros(len(self.table), bool)
        for rows in replicates:
            at = rows[usable[rows]]
            position = unit_vectors(self.table.lat[at], self.table.lon[at])
            fails[at] = screen(position, self._unexplained(at), self.observed[at], self.error[at])
        return fails


def _time_bins(
    table: Table, value: np.ndarray, axis: np.ndarray | None, by_day: bool
) -> list[np.ndarray]:
    """Observations that are nearest to different times of the background are never pooled."""
    rows = np.flatnonzero(np.isfinite(value))
    bins = list(by_time_bin(table, rows, by_day).values())
    if axis is None or table.time is None or by_day:
        return bins
    layer = nearest(*on_one_scale(axis, table.time))
    return [rows[at] for rows in bins for _, at in groups(layer[rows])]


def _why_unusable(table: Table, layout: Layout, qc: np.ndarray) -> str:
    """What the two inputs cover, where that is the usual reason."""
    field, reason = next(iter(layout.gridded.values())), np.bincount(qc).argmax()
    if reason == Flag.OUTSIDE_TIMES and table.time is not None and field.times is not None:
        own, other = show_range(table.time), show_range(field.times)
    elif reason == Flag.OUTSIDE_GRID:
        own, other = (
            f"lat {np.nanmin(one.lat):.4g} to {np.nanmax(one.lat):.4g} and lon "
            f"{np.nanmin(one.lon):.4g} to {np.nanmax(one.lon):.4g}"
            for one in (table, field.grid)
        )
    else:
        return hint_at_source_flags(qc)
    return f" The observations cover {own}, and the background {other}."
