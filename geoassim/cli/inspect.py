"""`geoassim inspect`"""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import numpy as np
import typer
import xarray as xr

from geoassim.automatic.choices import Choices
from geoassim.automatic.inputs import without_suspects
from geoassim.cli import options, summary
from geoassim.cli.inputs import Reading
from geoassim.cli.model_summary import as_model, of_model, span
from geoassim.files import existing
from geoassim.grids.times import show_range
from geoassim.observations.choosing import selected
from geoassim.observations.flags import Flag, count_reasons
from geoassim.observations.readers.sites import is_igra_list, read_sites
from geoassim.observations.table import Table, groups, own_flags


def inspect(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="Observations, or a gridded file.")],
    *,
    time: options.Time = None,
    geometry: options.Geometry = None,
    reading: Reading,
) -> None:
    """Say how a file is understood: columns or axes, units, ranges."""
    path = existing(file)
    if (geometry or not reading.column) and (state := as_model(path, geometry)) is not None:
        field = reading.variable[-1] if reading.variable else None
        summary.show(list(of_model(state, path, field, time)))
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
        summary.show([*obs.encoding["notes"], *_of_observations(obs), *_suspects(obs)])


def _of_observations(obs: xr.Dataset) -> Iterator[summary.Line]:
    table = Table.of(obs)
    qc = own_flags(table)
    usable = qc == Flag.USED
    yield "Rows", f"{len(table):,}, of which {np.count_nonzero(usable):,} are usable"
    if qc.any():
        yield "  not usable", count_reasons(qc)
    yield "Positions", f"lat {span(table.lat[usable])}, lon {span(table.lon[usable])}"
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
            yield "Levels", span(table.level[rows], units or "(no units: taken as the state's)")
    for quantity, rows in groups(table.quantity):
        for units, part in groups(table.units[rows]):
            at = rows[part][np.isin(qc[rows[part]], (Flag.USED, Flag.IMPOSSIBLE_POSITION))]
            unplaced = f"; {np.count_nonzero(qc[at]):,} with no position" * bool(qc[at].any())
            error = (
                f"error {span(table.error[at])}"
                if np.isfinite(table.error[at]).any()
                else "no errors"
            )
            values = span(table.value[at], units or "(no units: taken as the state's)")
            yield (
                "Quantity",
                f"{quantity or 'value'}: {len(at):,} values, {values}; {error}{unplaced}",
            )


def _suspects(obs: xr.Dataset) -> list[summary.Line]:
    return without_suspects(obs, Choices())[1]
