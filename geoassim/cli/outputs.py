"""Check the names of a command's outputs, and save its result and figures."""

import dataclasses
import importlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from geoassim.automatic.choices import Choices
from geoassim.automatic.inputs import Inputs
from geoassim.cli import summary, warnings_so_far
from geoassim.errors import InputError
from geoassim.files import check_output, expanded, scratch_beside, writing, written_whole
from geoassim.grids.layout import Layout
from geoassim.observations.table import Table
from geoassim.operators.pairing import field_named
from geoassim.progress import step
from geoassim.result import Analysis, open_analysis
from geoassim.storage import exports, write_back

_FORMATS = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps", ".tif", ".tiff")


def plots() -> Any:
    """`geoassim.plot`, whose import takes a second."""
    return importlib.import_module("geoassim.plot")


def check_outputs(
    inputs: Iterable[Path | None],
    output: Path | None = None,
    figure: Path | None = None,
    report: Path | None = None,
    animation: Path | None = None,
    members: bool = False,
    store: Path | None = None,
) -> None:
    """Refuse a name that cannot be written, before the work starts."""
    given, taken = list(filter(None, inputs)), set()
    if output is not None:
        taken.add(exports.check_target(output, given, members).resolve())
        for other in filter(None, (figure, report, animation, store)):
            if other.expanduser().resolve().is_relative_to(*taken):
                raise InputError(f"Two outputs have the name {output}.")
    endings = (figure, _FORMATS), (report, (".html", ".htm")), (animation, (".gif",))
    for path, allowed in endings:
        if path is None:
            continue
        if check_output(path, given).resolve() in taken:
            raise InputError(f"Two outputs have the name {path}.")
        if path.suffix.lower() not in allowed:
            raise InputError(f"The name {path} must end in {' or '.join(allowed)}.")
        taken.add(path.resolve())


def check_holds(output: Path, inputs: Inputs) -> None:
    """Refuse a background whose observed fields the output's format cannot hold."""
    if inputs.background is None or exports.export_of(output) is None:
        return
    layout = Layout(inputs.background)
    named = (field_named(layout, name) for name in np.unique(Table.of(inputs.obs).quantity))
    fields = list(filter(None, named)) or list(layout.fields.values())[:1]
    one = {} if layout.member_dim is None else {layout.member_dim: 0}
    exports.check_fields(output, [f.template.isel(one, missing_dims="ignore") for f in fields])


def check_write_back(
    folder: Path | None,
    backgrounds: Sequence[Path] | None,
    inputs: Iterable[Path | None],
    others: Iterable[Path | None],
) -> None:
    """Refuse copies that cannot be written, or that have the name of another output."""
    if folder is None:
        return
    if not backgrounds:
        raise InputError(
            "--write-back writes copies of the background's files: give a --background."
        )
    targets = write_back.check_files(expanded(list(backgrounds)), folder, [*filter(None, inputs)])
    for other, target in product(filter(None, others), targets):
        if target.resolve().is_relative_to(other.expanduser().resolve()):
            raise InputError(f"Two outputs have the name {other}.")


def check_members_kept(inputs: Inputs, choices: Choices) -> None:
    """Refuse to write back what would be the analysis of an ensemble's mean."""
    members = 1 if inputs.background is None else Layout(inputs.background).members
    if members > 1 and not choices.method_type("letkf", True, True)._has_members:
        raise InputError(
            f"--method {choices.method} analyses the mean of the {members} members, which no file "
            "holds. For --write-back, use --method letkf or hybrid, or give one member's file."
        )


@contextmanager
def written_back(
    result: Analysis, folder: Path | None, inputs: Inputs, members: bool
) -> Iterator[tuple[Analysis, list[Path]]]:
    """Yield the result, computed once for all outputs, and the copies, which follow the block."""
    if folder is None or inputs.background is None:
        yield result, []
        return
    import dask

    # The method may have been given members that were drawn about the background.
    result = dataclasses.replace(result, _origin=write_back.Origin.of(inputs.background))
    also = ["mean", "variance", "increment", *["ensemble"] * members]
    # A cluster's workers may not see the folder that now holds the result.
    with result._writing_back(folder, also=also) as both, dask.config.set(scheduler="threads"):
        yield both


@contextmanager
def written(result: Analysis, output: Path, members: bool) -> Iterator[Analysis]:
    """Write in the format that the name chooses, and yield the result as it reads back.

    Read back, a lazy analysis is not computed again.
    """
    if (export := exports.export_of(output)) is None or export is exports.ZARR:
        (result.to_netcdf if export is None else result.to_zarr)(output, members=members)
        yield open_analysis(output)
        return
    with scratch_beside(output.expanduser().resolve()) as folder:
        with writing(output):
            folder.mkdir()
        result.to_netcdf(source := folder / "analysis.nc", members=members)
        exports.convert(source, output, export)
        yield open_analysis(source)


def charts_of(result: Analysis) -> Any:
    """The series at the station that reports most, and the errors."""
    import matplotlib.pyplot as plt

    rows = result.observations[["lat", "lon", "qc"]].to_dataframe()
    lat, lon = rows[rows["qc"] == 0].value_counts(["lat", "lon"]).index[0]
    figure, axes = plt.subplots(2, figsize=(8, 6), dpi=150, layout="constrained")
    plots().series(result, lat, lon, ax=axes[0])
    plots().errors(result, ax=axes[1])
    return figure


def save(figure: Any, path: Path) -> None:
    import matplotlib.pyplot as plt

    with step("Drawing"), written_whole(path) as scratch:
        figure.savefig(scratch, format=path.suffix[1:].lower(), bbox_inches="tight")
    plt.close(figure)
    summary.show([("Wrote", str(path))])


def save_report(
    source: Any,
    path: Path,
    notes: list[summary.Line],
    more: Iterable[Any] = (),
    quietly: bool = False,
) -> None:
    warned = [("Warning", message) for message in warnings_so_far()]
    plots().report(source, path, notes=[*notes, *warned], more=more)
    summary.show([] if quietly else [("Wrote", str(path))])
