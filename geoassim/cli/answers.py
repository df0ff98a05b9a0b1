"""`--at` and `--regions`: estimates with errors for places and polygons, as tables."""

import dataclasses
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from geoassim.answers.answer import Answer
from geoassim.answers.regions import Polygon, read_regions, weights_of
from geoassim.cli import summary
from geoassim.errors import InputError, listing, warn
from geoassim.files import check_output, existing, written_whole
from geoassim.grids.layout import Layout
from geoassim.observations.readers.sites import StationList
from geoassim.result import Analysis
from geoassim.storage.csv_file import as_text

_MOST_WEIGHTS, _MOST_REGIONS = 2**24, 500  # at once


@dataclass(frozen=True)
class Questions:
    at: Path | None = None
    regions: Path | None = None

    def prepared(self, output: Path, inputs: Sequence[Path | None]) -> "Asker":
        """Read and check all before the work starts."""
        given = [one for one in (*inputs, self.at, self.regions) if one]
        if any(one and one.resolve() == output.resolve() for one in (self.at, self.regions)):
            raise InputError(f"{output} is one of the inputs. Choose another name.")
        names = [output.with_name(f"{output.stem}_{kind}.csv") for kind in ("points", "regions")]
        for name, asked in zip(names, (self.at, self.regions), strict=True):
            if asked:
                check_output(name, given)
        points = StationList(existing(self.at), {}) if self.at else None
        return Asker(points, read_regions(existing(self.regions)) if self.regions else None, *names)


@dataclass(frozen=True)
class Asker:
    points: StationList | None
    regions: list[Polygon] | None
    points_file: Path
    regions_file: Path

    def write(self, result: Analysis, saved: Analysis) -> None:
        """The fields of `saved` need no computing again."""
        result = dataclasses.replace(result, mean=saved.mean, variance=saved.variance)
        if self.points is not None:
            _write(_at_points(result, self.points), self.points_file)
        if self.regions is not None:
            means = pd.concat(_of_regions(result, self.regions))
            _write(_with_properties(means, self.regions), self.regions_file)


def _at_points(result: Analysis, points: StationList) -> pd.DataFrame:
    names = str(result.attrs.get("covariates", "")).split(", ") * (result._errors is not None)
    columns = {name: points.numbers(name) for name in names if points.has(name)}
    given = {n: xr.DataArray(v, dims="point", attrs={"units": u}) for n, (v, u) in columns.items()}
    frame = _frame(result.at(points.lat, points.lon, **given))
    cells, point = points.cells, frame.pop("point").to_numpy()
    placing = [points.roles[role] for role in ("lat", "lon")]
    own = {
        header + "_given" * (header in frame): cells.text(at)[point]
        for at, header in enumerate(cells.header)
        if at not in placing
    }
    return pd.concat([pd.DataFrame(own, frame.index), frame], axis=1)


def _of_regions(result: Analysis, regions: list[Polygon]) -> Iterator[pd.DataFrame]:
    field = next(iter(Layout(result.mean).gridded.values()))
    grid, values = field.grid, field.template
    has_value = values.notnull().any(set(values.dims) - set(grid.dims)).transpose(*grid.dims).values
    step, cut = int(np.clip(_MOST_WEIGHTS // grid.lat.size, 1, _MOST_REGIONS)), []
    for start in range(0, len(regions), step):
        names, shapes, _ = zip(*regions[start : start + step], strict=True)
        weights, on_grid = weights_of(shapes, grid)
        shares = tuple(
            share * (own * has_value).sum() / (own.sum() or 1)
            for share, own in zip(on_grid, weights, strict=True)
        )
        cut += [name for name, share in zip(names, shares, strict=True) if share < 0.999]
        if any(shares):
            own = xr.DataArray(weights, {"region": list(names)}, ("region", *grid.dims))
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "The weights of .* sum to 0")  # named below
                frame = _frame(result.average(own))
        elif len(cut) == len(regions) <= step:
            raise InputError("No region lies on the analysis's grid. Are lat and lon swapped?")
        else:
            frame = pd.DataFrame({"region": names})
        covered = frame["region"].map(dict(zip(names, np.array(shares).round(3), strict=True)))
        yield frame.assign(share_on_grid=covered)
    if cut:
        warn(f"The analysis covers only a part of {listing(cut)}; see the column share_on_grid.")


def _with_properties(frame: pd.DataFrame, regions: list[Polygon]) -> pd.DataFrame:
    own = pd.DataFrame([one.properties for one in regions], [one.name for one in regions])
    own = own.loc[:, [(own[key] != own.index).any() for key in own]]
    return frame.join(own, on="region", rsuffix="_given")


def _frame(answer: Answer) -> pd.DataFrame:
    """A row for each place, time and level."""
    parts = [answer.mean, answer.variance**0.5, *answer.interval(0.9)]
    parts = [
        p if isinstance(p, xr.Dataset) else p.to_dataset(name=p.name or "value") for p in parts
    ]
    columns: dict[str, Any] = {}
    for name, field in parts[0].items():
        for end, part in zip(("", "_std", "_low_90", "_high_90"), parts, strict=True):
            columns[f"{name}{end}"] = part[name]
        if units := field.attrs.get("units"):
            columns[f"{name}_units"] = units
    table = xr.Dataset(columns)
    first = [dim for dim in ("point", "region") if dim in table.dims]
    frame = table.to_dataframe([*first, *(d for d in table.dims if d not in first)]).reset_index()
    # Such as CMAQ's TSTEP, which only counts the times.
    labelled = {one.dims[0] for one in table.coords.values() if one.ndim == 1}
    idle = labelled - {*first, *table.coords}
    return frame[[*(name for name in frame if name not in {*columns, *idle}), *columns]]


def _write(frame: pd.DataFrame, path: Path) -> None:
    for name in frame:
        if frame[name].dtype.kind == "M":
            frame[name] = frame[name].dt.strftime("%Y-%m-%dT%H:%M:%S")
        elif frame[name].dtype.kind not in "biuf":
            is_number = pd.to_numeric(frame[name], errors="coerce").notna() | frame[name].isna()
            frame[name] = frame[name].where(is_number, frame[name].map(as_text))
    with written_whole(path) as scratch:
        frame.rename(columns=as_text).to_csv(scratch, index=False)
    summary.show([("Wrote", str(path))])
