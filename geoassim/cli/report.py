"""Say what was used and what was found."""

import sys
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext

import numpy as np
import xarray as xr

from geoassim.grids.layout import Layout
from geoassim.grids.times import show_range
from geoassim.observations.flags import Flag, count_reasons
from geoassim.observations.network import field_named
from geoassim.observations.table import Table, groups
from geoassim.result import Analysis

Line = tuple[str, str]


def show(lines: Iterable[Line]) -> None:
    for topic, text in lines:
        print(f"{topic:<21}{text}")


def progress() -> AbstractContextManager[object]:
    """A bar for whatever dask computes, on a terminal only."""
    if not sys.stderr.isatty():
        return nullcontext()
    from dask.diagnostics import ProgressBar

    return ProgressBar(minimum=1, out=sys.stderr)


def inputs_of(result: Analysis) -> Iterator[Line]:
    table, qc = Table.of(result.observations), result.observations["qc"].values
    for quantity, rows in groups(table.quantity):
        when = "" if table.time is None else f", {show_range(table.time[rows])}"
        used = np.count_nonzero(qc[rows] == Flag.USED)
        yield "Observations", f"{quantity or 'values'}{when}: {used:,} of {len(rows):,} used"
        if used < len(rows):
            yield "  not used", count_reasons(qc[rows])
    grid = Layout(result.mean).stacks[0].grid
    west, east = np.nanmin(grid.lon), np.nanmax(grid.lon)
    bounds = f"lat {np.nanmin(grid.lat):g} to {np.nanmax(grid.lat):g}, lon {west:g} to {east:g}"
    yield "Grid", f"{' × '.join(map(str, grid.shape))} points {grid.spacing:.3g} km apart; {bounds}"


def findings_of(result: Analysis) -> Iterator[Line]:
    settings = [f"{key} {value}" for key, value in result.attrs.items() if key != "method"]
    yield "Method", "; ".join([result.attrs["method"], *settings])
    layout, obs = Layout(result.mean), result.observations
    table = Table.of(obs)
    for quantity, rows in groups(table.quantity):
        rows = rows[obs["qc"].values[rows] == Flag.USED]
        if not len(rows):
            continue
        field = field_named(layout, quantity) or next(iter(layout.fields.values()))
        mean, variance = (
            state if isinstance(state, xr.DataArray) else state[field.template.name]
            for state in (result.mean, result.variance)
        )
        before, after = (
            np.sqrt(np.mean((table.value[rows] - obs[name].values[rows]) ** 2))
            for name in ("background", "analysis")
        )
        yield "Analysis", f"{field.name} {_span(mean)} {field.units}".strip()
        yield "  standard error", f"{_span(variance**0.5)} {field.units}".strip()
        yield "  rms misfit", f"{before:.4g} before, {after:.4g} after, at the observations used"


def _span(field: xr.DataArray) -> str:
    return f"{float(field.min()):.4g} to {float(field.max()):.4g}"
