"""`geoassim plot`"""

from pathlib import Path
from typing import Annotated, Any

import typer

from geoassim.cli import options, summary
from geoassim.cli.outputs import check_outputs, plots, save, save_report
from geoassim.errors import InputError
from geoassim.result import Analysis, open_analysis

_SHOWN = ("field", "increment", "variance")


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
    section: Annotated[
        str | None,
        typer.Option(metavar="LAT,LON:LAT,LON", help="Draw sections between two places instead."),
    ] = None,
    profile: Annotated[
        str | None, typer.Option(metavar="LAT,LON", help="Draw profiles at a place instead.")
    ] = None,
    top: Annotated[
        str | None,
        typer.Option(metavar="P|Z", help="Where their axis ends, such as 200hPa or 12km."),
    ] = None,
    within: Annotated[
        str | None,
        typer.Option(metavar="D", help="How near their observations are."),
    ] = None,
) -> None:
    """Draw the maps, sections or profiles of a saved analysis."""
    is_map = section is None and profile is None
    if is_map and (top, within) != (None, None):
        raise InputError("--top and --within go with --section or --profile.")
    if sum(one is not None for one in (level, section, profile)) > 1:
        raise InputError("Give only one of --level, --section and --profile.")
    result = open_analysis(analysis)
    output = output or analysis.with_suffix(".png")
    check_outputs([analysis], figure=output, report=report)
    choice = {"variable": variable, "time": time, "top": top, "within": within}
    if section is not None:
        figure = _sections(result, _places(section, "--section", "40,-105:42,-88"), choice)
    elif profile is not None:
        figure = _profiles(result, _places(profile, "--profile", "40,-105")[0], choice)
    else:
        figure = plots().summary(result, variable=variable, level=level, time=time)
    save(figure, output)
    if report is not None:
        save_report(result, report, summary.of_analysis(result, []))


def _places(text: str, name: str, example: str) -> list[tuple[float, float]]:
    try:
        places = [(float(lat), float(lon)) for lat, lon in (p.split(",") for p in text.split(":"))]
    except ValueError:
        places = []
    if len(places) != len(example.split(":")):
        raise InputError(f"{name} takes degrees north and east, such as {example}, not {text!r}.")
    return places


def _sections(result: Analysis, ends: list[tuple[float, float]], choice: dict[str, Any]) -> Any:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(len(_SHOWN), figsize=(8.5, 9.5), dpi=150, layout="constrained")
    for ax, show in zip(axes, _SHOWN, strict=True):
        plots().section(result, *ends, show=show, ax=ax, **choice).label_outer()
    return figure


def _profiles(result: Analysis, place: tuple[float, float], choice: dict[str, Any]) -> Any:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, len(_SHOWN), figsize=(11, 5.2), dpi=150, layout="constrained")
    for ax, show in zip(axes, _SHOWN, strict=True):
        plots().profile(result, *place, show=show, ax=ax, **choice).label_outer()
    return figure
