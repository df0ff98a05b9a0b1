"""`geoassim plot`"""

from pathlib import Path
from typing import Annotated, Any

import typer

from geoassim.cli import options, summary
from geoassim.cli.outputs import check_outputs, plots, save, save_report
from geoassim.errors import InputError
from geoassim.files import existing
from geoassim.grids.formats import engine_of, open_dataset
from geoassim.notes import notes_in
from geoassim.observations.readers import read_observations
from geoassim.result import Analysis, open_analysis

_KINDS = ("swath", "curtain", "profile")
_SHOWN = ("field", "increment", "variance")


def plot(
    analysis: Annotated[
        Path, typer.Argument(metavar="FILE", help="A saved analysis, or a file of observations.")
    ],
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="OUT.png", help="Default: beside FILE."),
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
        typer.Option(metavar="P|Z", help="Where the vertical axis ends, as 200hPa or 12km."),
    ] = None,
    within: Annotated[
        str | None,
        typer.Option(metavar="D", help="How near an observation must be to be drawn."),
    ] = None,
    observations: Annotated[
        str | None,
        typer.Option(
            metavar="KIND", help="Draw the observations as a swath, a curtain or a profile."
        ),
    ] = None,
    where: Annotated[
        list[str] | None,
        typer.Option(metavar="CONDITION", help="Keep the observations with such as channel=mie."),
    ] = None,
    source_flags: Annotated[
        bool, typer.Option(help="Draw in grey what a file of observations calls invalid.")
    ] = True,
) -> None:
    """Draw the maps, sections or profiles of a saved analysis, or a file of observations."""
    if observations not in (None, *_KINDS):
        raise InputError(f"--observations takes swath, curtain or profile, not {observations!r}.")
    file = existing(analysis)
    output = output or file.with_suffix(".png")
    is_analysis = _is_analysis(file)
    if is_analysis and (where or not source_flags):
        raise InputError("--where and --no-source-flags go with a file of observations.")
    if observations or not is_analysis:
        if (section, report) != (None, None) or (is_analysis and level is not None):
            raise InputError(
                "--section, --report and an analysis's --level go with the fields of an analysis "
                "that geoassim wrote, not with observations."
            )
        check_outputs([file], figure=output)
        place = None if profile is None else _places(profile, "--profile", "40,-105")[0]
        source: Any = open_analysis(file) if is_analysis else None
        if not is_analysis:
            reading: dict[str, Any] = {"where": where, "source_flags": source_flags}
            source = read_observations(file, variable=variable, time=time, level=level, **reading)
            summary.show(source.encoding["notes"])
            variable = time = None
        choice = {"time": time, "top": top, "within": within}
        save(_observations(source, observations, variable, place, choice), output)
        return
    is_map = section is None and profile is None
    if is_map and (top, within) != (None, None):
        raise InputError("--top and --within go with --section or --profile.")
    if sum(one is not None for one in (level, section, profile)) > 1:
        raise InputError("Give only one of --level, --section and --profile.")
    result = open_analysis(file)
    check_outputs([file], figure=output, report=report)
    choice = {"variable": variable, "time": time, "top": top, "within": within}
    if section is not None:
        figure = _sections(result, _places(section, "--section", "40,-105:42,-88"), choice)
    elif profile is not None:
        figure = _profiles(result, _places(profile, "--profile", "40,-105")[0], choice)
    else:
        figure = plots().summary(result, variable=variable, level=level, time=time)
    save(figure, output)
    if report is not None:
        save_report(result, report, summary.of_analysis(result, notes_in(result.attrs)))


def _is_analysis(path: Path) -> bool:
    if path.is_dir():
        return True
    return engine_of(path) == "netcdf4" and "geoassim_format" in open_dataset(path).attrs


def _observations(
    source: Any,
    kind: str | None,
    variable: str | None,
    place: tuple[float, float] | None,
    choice: dict[str, Any],
) -> Any:
    from geoassim.plot.overview import kind_for, overview

    kind = kind or ("profile" if place else kind_for(source))
    if kind != "profile" and (place or choice["within"]):
        raise InputError(f"--profile and --within go with a profile, not with a {kind}.")
    if kind == "swath" and choice["top"]:
        raise InputError("--top goes with a curtain or a profile; choose one with --observations.")
    choice |= dict(zip(("lat", "lon"), place or (), strict=False))
    return overview(source, kind, variable, {k: v for k, v in choice.items() if v is not None})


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
    plots().keys.letter_panels(axes)
    return figure


def _profiles(result: Analysis, place: tuple[float, float], choice: dict[str, Any]) -> Any:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, len(_SHOWN), figsize=(11, 5.2), dpi=150, layout="constrained")
    for ax, show in zip(axes, _SHOWN, strict=True):
        plots().profile(result, *place, show=show, ax=ax, **choice).label_outer()
    plots().keys.letter_panels(axes)
    return figure
