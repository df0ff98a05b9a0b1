"""`geoassim plot`, and the saving of figures."""

from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any

import typer

from geoassim.cli import options, report
from geoassim.errors import InputError, listing
from geoassim.files import PathLike, check_output, written_whole
from geoassim.result import Analysis, open_analysis

_FORMATS = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps", ".tif", ".tiff")


def check_figure_path(path: Path, inputs: Iterable[PathLike]) -> None:
    check_output(path, inputs)
    if path.suffix.lower() not in _FORMATS:
        raise InputError(f"The name of the figure {path} must end in one of {listing(_FORMATS)}.")


def check_outputs(netcdf: Path, figure: Path | None, inputs: list[Path]) -> None:
    check_output(netcdf, inputs)
    if figure is not None:
        check_figure_path(figure, inputs)
        if figure.resolve() == netcdf.resolve():
            raise InputError("--plot and --output must be two files.")


def charts_of(result: Analysis) -> Any:
    """The series at the station that reports most, and the errors."""
    import matplotlib.pyplot as plt

    from geoassim.plot import errors, series

    rows = result.observations[["lat", "lon", "qc"]].to_dataframe()
    lat, lon = rows[rows["qc"] == 0].value_counts(["lat", "lon"]).index[0]
    figure, axes = plt.subplots(2, figsize=(8, 6), dpi=150, layout="constrained")
    series(result, lat, lon, ax=axes[0])
    errors(result, ax=axes[1])
    return figure


def save(figure: Any, path: Path) -> None:
    import matplotlib.pyplot as plt

    with written_whole(path) as scratch:
        figure.savefig(scratch, format=path.suffix[1:].lower(), bbox_inches="tight")
    plt.close(figure)


def summary_of(result: Analysis, **layer: Any) -> Any:
    from geoassim.plot import summary

    return summary(result, **layer)


def plot(
    analysis: Annotated[Path, typer.Argument(metavar="OUT.nc", help="A saved analysis.")],
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", "--plot", metavar="OUT.png", help="Default: beside OUT.nc."),
    ] = None,
    variable: options.Variable = None,
    level: options.Level = None,
    time: options.Time = None,
) -> None:
    """Draw the maps of a saved analysis."""
    result = open_analysis(analysis)
    output = output or analysis.with_suffix(".png")
    check_figure_path(output, [analysis])
    save(summary_of(result, variable=variable, level=level, time=time), output)
    report.show([("Wrote", str(output))])
