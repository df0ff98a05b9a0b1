"""`geoassim plot`"""

from pathlib import Path
from typing import Annotated

import typer

from geoassim.cli import options, summary
from geoassim.cli.outputs import check_outputs, plots, save, save_report
from geoassim.result import open_analysis


def plot(
    analysis: Annotated[Path, typer.Argument(metavar="OUT.nc", help="A saved analysis.")],
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="OUT.png", help="Default: beside OUT.nc."),
    ] = None,
    report: options.Report = None,
    variable: options.Variable = None,
    level: options.Level = None,
    time: options.Time = None,
) -> None:
    """Draw the maps of a saved analysis."""
    result = open_analysis(analysis)
    output = output or analysis.with_suffix(".png")
    check_outputs([analysis], figure=output, report=report)
    save(plots().summary(result, variable=variable, level=level, time=time), output)
    if report is not None:
        save_report(result, report, summary.of_analysis(result, []))
