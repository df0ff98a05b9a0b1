"""`geoassim inspect`"""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import numpy as np
import typer
import xarray as xr

from geoassim.cli import options, summary
from geoassim.cli.inputs import Reading
from geoassim.errors import InputError
from geoassim.files import existing
from geoassim.grids.axes import find_horizontal
from geoassim.grids.formats import engine_of
from geoassim.grids.grid import Grid
from geoassim.grids.layout import Layout, gridded_fields
from geoassim.grids.opening import open_state
from geoassim.grids.times import show_range
from geoassim.observations.choosing import selected
from geoassim.observations.flags import Flag, count_reasons
from geoassim.observations.readers.sites import is_igra_list, read_sites
from geoassim.observations.table import Table, groups, own_flags

# A range is taken from the first level, time and member of a field that is larger.
_MOST_VALUES = 10**8


def inspect(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="Observations, or a gridded file.")],
    *,
    time: options.Time = None,
    reading: Reading,
) -> None:
    """Say how a file is understood: columns or axes, units, ranges."""
    path = existing(file)
    if not reading.column and _is_gridded(path):
        state = open_state(path, variable=reading.variable and [reading.variable], time=time)
        summary.show(list(_of_state(state)))  # type: ignore[arg-type]
    elif path.is_file() and is_igra_list(path):
        sites = read_sites(path)
        summary.show(
            [
                ("Format", "IGRA station list, for --stations"),
                ("Stations", f"{sites.sizes['obs']:,} with a position"),
            ]
        )
    else:
        obs = selected(reading.read([path]), time, reading.chosen_level)
        summary.show([*obs.encoding["notes"], *_of_observations(obs), *summary.suspects_in(obs)])


def _is_gridded(path: Path) -> bool:
    if (engine := engine_of(path)) != "netcdf4":
        return engine is not None
    try:
        state = open_state(path)
    except InputError as error:
        if any(word in str(error) for word in ("rotated", "projected", "limit")):
            raise
        return False
    return (
        len(Grid.of(next(iter(gridded_fields(state).values()))).dims) == 2
        and "featureType" not in state.attrs
    )


def _of_state(state: xr.Dataset) -> Iterator[summary.Line]:
    fields = gridded_fields(state)
    yield (
        "Format",
        "a gridded state" + ", analysed by geoassim" * ("geoassim_format" in state.attrs),
    )
    told = set()
    for name, field in fields.items():
        try:
            layout = Layout(field)
        except InputError as error:
            yield "Not usable", str(error)
            continue
        (own,) = layout.fields.values()
        axes = " and ".join(str(find_horizontal(field, kind)) for kind in ("latitude", "longitude"))
        lines = [
            (
                "Grid",
                f"{axes}, {'curvilinear' if own.grid.axes is None else 'rectilinear'}: "
                f"{summary.grid_text(own.grid)}",
            )
        ]
        if own.levels is not None:
            lines.append(
                (
                    "Levels",
                    f"{own.levels.name}: {_span(own.levels.values, own.levels.units)}, "
                    f"{own.level_count} in all",
                )
            )
        if own.times is not None:
            lines.append(("Times", f"{show_range(own.times)}, {own.time_count} in all"))
        lines.append(
            (
                "Members",
                f"{layout.members} along {layout.member_dim}" if layout.member_dim else "none",
            )
        )
        yield from (line for line in lines if line not in told)
        told.update(lines)
        is_part = field.size > _MOST_VALUES
        values = (
            field.isel({d: 0 for d in field.dims if d not in own.grid.dims}).values
            if is_part
            else field.values
        )
        masked = f", {np.isnan(values).mean():.1%} masked" * bool(np.isnan(values).any())
        yield (
            "Field",
            f"{name}: "
            f"{_span(values, own.units or '(no units)')}{masked}{' in its first layer' * is_part}",
        )


def _of_observations(obs: xr.Dataset) -> Iterator[summary.Line]:
    table = Table.of(obs)
    qc = own_flags(table)
    usable = qc == Flag.USED
    yield "Rows", f"{len(table):,}, of which {np.count_nonzero(usable):,} are usable"
    if qc.any():
        yield "  not usable", count_reasons(qc)
    yield "Positions", f"lat {_span(table.lat[usable])}, lon {_span(table.lon[usable])}"
    if table.station.any():
        yield "Stations", f"{len(np.unique(table.station)):,}"
    if table.time is not None:
        yield (
            "Times",
            f"{show_range(table.time)}{' UTC' * (table.time.dtype.kind == 'M')}, "
            f"{len(np.unique(table.time)):,} in all",
        )
    for units, rows in groups(table.level_units):
        if np.isfinite(table.level[rows]).any():
            yield "Levels", _span(table.level[rows], units or "(no units: taken as the state's)")
    for quantity, rows in groups(table.quantity):
        for units, part in groups(table.units[rows]):
            at = rows[part][np.isin(qc[rows[part]], (Flag.USED, Flag.IMPOSSIBLE_POSITION))]
            unplaced = f"; {np.count_nonzero(qc[at]):,} with no position" * bool(qc[at].any())
            error = (
                f"error {_span(table.error[at])}"
                if np.isfinite(table.error[at]).any()
                else "no errors"
            )
            span = _span(table.value[at], units or "(no units: taken as the state's)")
            yield (
                "Quantity",
                f"{quantity or 'value'}: {len(at):,} values, {span}; {error}{unplaced}",
            )


def _span(values: np.ndarray, units: str = "") -> str:
    known = values[np.isfinite(values)]
    return f"{known.min():.6g} to {known.max():.6g} {units}".strip() if len(known) else "no values"
