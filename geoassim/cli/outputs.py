"""Check the names of a command's outputs, and save its figures."""

import importlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from geoassim.cli import summary
from geoassim.errors import InputError
from geoassim.files import check_output, written_whole
from geoassim.result import Analysis

_FORMATS = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps", ".tif", ".tiff")


def plots() -> Any:
    """`geoassim.plot`, whose import takes a second."""
    return importlib.import_module("geoassim.plot")


def check_outputs(
    inputs: Iterable[Path | None],
    netcdf: Path | None = None,
    figure: Path | None = None,
    report: Path | None = None,
    animation: Path | None = None,
) -> None:
    """Refuse a name that cannot be written, before the work starts."""
    given, taken = list(filter(None, inputs)), set()
    endings = (netcdf, ()), (figure, _FORMATS), (report, (".html", ".htm")), (animation, (".gif",))
    for path, allowed in endings:
        if path is None:
            continue
        if check_output(path, given).resolve() in taken:
            raise InputError(f"Two outputs have the name {path}.")
        if allowed and path.suffix.lower() not in allowed:
            raise InputError(f"The name {path} must end in {' or '.join(allowed)}.")
        taken.add(path.resolve())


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

    with written_whole(path) as scratch:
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
    plots().report(source, path, notes=notes, more=more)
    summary.show([] if quietly else [("Wrote", str(path))])
