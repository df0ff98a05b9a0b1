"""Say what was used and what was found."""

from collections.abc import Iterable, Iterator

import numpy as np
import xarray as xr

from geoassim.errors import warn
from geoassim.grids.grid import Grid
from geoassim.grids.layout import Field, Layout
from geoassim.grids.levels import SURFACE
from geoassim.grids.times import show_range, show_time
from geoassim.observations.flags import Flag, count_reasons, is_rejected
from geoassim.observations.table import Table, groups
from geoassim.operators.pairing import field_named
from geoassim.result import Analysis

Line = tuple[str, str]
_MOST_LISTED, _FAR_BEYOND = 20, 4


def show(lines: Iterable[Line]) -> None:
    for topic, text in lines:
        # A file's own text must not steer the terminal.
        print(f"{topic:<21}{''.join(c if c.isprintable() else '?' for c in text)}")


def of_analysis(result: Analysis, notes: list[Line]) -> list[Line]:
    return [*inputs_of(result), *notes, *findings_of(result)]


def inputs_of(result: Analysis) -> Iterator[Line]:
    table, qc = Table.of(result.observations), result.observations["qc"].values
    for quantity, rows in groups(table.quantity):
        when = "" if table.time is None else f", {show_range(table.time[rows])}"
        used = np.count_nonzero(qc[rows] == Flag.USED)
        text = f"{quantity or 'values'}{when}: {used:,} of {len(rows):,} used"
        if "count" in result.observations and used:
            counts = result.observations["count"].values[rows[qc[rows] == Flag.USED]]
            if counts.dtype.kind in "iuf" and (total := int(np.fmax(counts, 1).sum())) > used:
                text += f", which are means of {total:,} values"
        yield "Observations", text
        if used < len(rows):
            yield "  not used", count_reasons(qc[rows])
    rejected = np.flatnonzero(is_rejected(qc))
    for row in rejected[:_MOST_LISTED]:
        when = "" if table.time is None else f", {show_time(table.time[row])}"
        place = f"{table.station[row]} at {table.lat[row]:g}, {table.lon[row]:g}".strip()
        if np.isfinite(table.level[row]) and table.level_units[row] != SURFACE:
            place += f", {table.level[row]:.5g} {table.level_units[row]}".rstrip()
        yield (
            "  rejected",
            f"{place}{when}: {table.value[row]:.6g} ({Flag(qc[row]).words})",
        )
    if len(rejected) > _MOST_LISTED:
        yield "", f"and {len(rejected) - _MOST_LISTED:,} more"
    if len(rejected) > max((len(rejected) + np.count_nonzero(qc == Flag.USED)) / 10, 2):
        warn(
            "The checks rejected over a tenth of the observations. Is the spread or the error too "
            "small? --no-checks keeps all."
        )
    yield "Grid", grid_text(Layout(result.mean).stacks[0].grid)


def grid_text(grid: Grid) -> str:
    # GRIB counts from 0 to 360, which makes a region across Greenwich look global.
    centred = (grid.lon + 180) % 360 - 180
    spans = [np.nanmax(lon) - np.nanmin(lon) for lon in (grid.lon, centred)]
    axes = {"lat": grid.lat, "lon": centred if spans[1] < spans[0] - 90 else grid.lon}
    bounds = ", ".join(f"{name} {np.nanmin(a):g} to {np.nanmax(a):g}" for name, a in axes.items())
    if grid.is_unstructured and not grid.is_mesh:
        return f"{grid.lat.size:,} scattered points; {bounds}"
    spacing = f"{grid.spacing:.3g}" if grid.spacing < 999 else f"{grid.spacing:.0f}"
    if grid.is_mesh:
        return f"a mesh of {grid.lat.size:,} points, typically {spacing} km apart; {bounds}"
    return f"{' × '.join(map(str, grid.shape))} points {spacing} km apart; {bounds}"


def as_read(obs: xr.Dataset) -> list[Line]:
    """What the reader took, assumed and passed over."""
    notes = [note for note in obs.encoding["notes"] if note[0] not in ("Format", "Encoding")]
    return notes[:_MOST_LISTED]


def findings_of(result: Analysis) -> Iterator[Line]:
    said = ["method", "cutoff", "notes"]
    if "  covariance: " in result.attrs.get("notes", ""):
        said += ["covariance", "slopes", "transform"]
    settings = [f"{key} {value}" for key, value in result.attrs.items() if key not in said]
    yield "Method", "; ".join([result.attrs["method"], *settings])
    layout, obs = Layout(result.mean), result.observations
    table = Table.of(obs)
    if result.attrs.get("taper") == "auto" and (chosen := obs["cutoff"].dropna("obs")).size:
        ends = dict.fromkeys(f"{float(end):g}" for end in (chosen.min(), chosen.max()))
        yield "  cutoff", f"{' to '.join(ends)} km, from the ensemble's correlations and size"
    if "interpolation_error" in obs and (found := obs["interpolation_error"].dropna("obs")).size:
        distance = float(found.max())
        yield (
            "  interpolation",
            f"the mean is {distance:.2g} spreads (rms) from that of exact columns"
            if distance > 1e-5
            else "none; the columns are solved exactly",
        )
    if "StudentT" in result.attrs.get("checks", ""):
        yield (
            "  robust",
            f"{int((obs['weight'] < 0.25).sum()):,} values got under a quarter of their weight",
        )
    shown, quantities = set(), list(groups(table.quantity))
    for quantity, rows in quantities:
        rows = rows[obs["qc"].values[rows] == Flag.USED]
        if not len(rows):
            continue
        names = ("u", "v") if quantity == "los_wind" not in layout.fields else (quantity,)
        for name in names:
            field = field_named(layout, name) or next(iter(layout.fields.values()))
            if field.name not in shown:
                shown.add(field.name)
                yield from _of_field(result, field)
        misfits = [table.value[rows] - obs[n].values[rows] for n in ("background", "analysis")]
        where = "at the observations used"
        if len(quantities) > 1 or len(names) > 1 or table.units[rows[0]] != field.units:
            where += f" of {quantity or 'the column'} ({table.units[rows[0]] or 'no units'})"
        before, after = (np.sqrt(np.mean(misfit**2)) for misfit in misfits)
        error = np.sqrt(np.mean(table.error[rows] ** 2))
        if (
            after > _FAR_BEYOND * error
            and len(np.unique(table.level[rows])) > field.level_count > 1
        ):
            warn(
                f"The analysis misses {quantity or 'the values'} by {after:.3g}, and the "
                f"observations' error is only {error:.3g}, so its own error is understated. They "
                "vary more between the model's levels than that allows. Give a larger --error, or "
                "add --representativeness."
            )
        yield "  rms misfit", f"{before:.4g} before, {after:.4g} after, {where}"
        means = [one.mean() if abs(one.mean()) > 1e-6 * before else 0 for one in misfits]
        yield "  mean misfit", f"{means[0]:+.4g} before, {means[1]:+.4g} after"


def _of_field(result: Analysis, field: Field) -> Iterator[Line]:
    mean, variance = (
        state if isinstance(state, xr.DataArray) else state[field.template.name]
        for state in (result.mean, result.variance)
    )
    yield "Analysis", f"{field.name} {_span(mean)} {field.units}".strip()
    yield "  standard error", f"{_span(variance**0.5)} {field.units}".strip()


def _span(field: xr.DataArray) -> str:
    return f"{float(field.min()):.4g} to {float(field.max()):.4g}"
