"""`geoassim cycle`"""

from pathlib import Path
from typing import Annotated

import typer

from geoassim.automatic import ENSEMBLE_METHODS, Choices
from geoassim.cli import figures, options, report
from geoassim.cli.cluster import cluster
from geoassim.cli.inputs import Reading, open_inputs
from geoassim.errors import InputError
from geoassim.files import check_output
from geoassim.result import open_analysis
from geoassim.season import cycle_automatically


def cycle(
    obs: options.Observations,
    output: options.Output,
    plot: Annotated[
        Path | None, typer.Option(metavar="OUT.png", help="Also draw charts against time.")
    ] = None,
    animate: Annotated[
        Path | None, typer.Option(metavar="OUT.gif", help="Also write the maps as a film.")
    ] = None,
    store: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Save each cycle here, and resume from here.")
    ] = None,
    background: Annotated[
        list[Path] | None,
        typer.Option(metavar="FILE...", help="A field or a series for the estimate to follow."),
    ] = None,
    variable: options.Variable = None,
    field: options.Field = None,
    level: options.Level = None,
    error: options.Error = None,
    units: options.Units = None,
    column: options.Column = None,
    day_first: options.DayFirst = None,
    stations: options.Stations = None,
    sheet: options.Sheet = None,
    exclude: options.Exclude = None,
    checks: options.Checks = True,
    every: Annotated[
        str | None, typer.Option(metavar="SPAN", help="The time between cycles, as 6h.")
    ] = None,
    timescale: Annotated[
        str | None,
        typer.Option(
            metavar="SPAN", help='How long an anomaly lasts, as "2 days". Default: fitted.'
        ),
    ] = None,
    smooth: Annotated[
        bool, typer.Option("--smooth", help="Let later observations correct earlier times.")
    ] = False,
    method: options.Method = None,
    cutoff: options.Cutoff = None,
    inflation: options.Inflation = None,
    std: options.Std = None,
    length: options.Length = None,
    step: options.Step = None,
    members: options.Members = False,
    workers: options.Workers = None,
    memory_limit: options.MemoryLimit = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Analyse every time of a file, each starting from the one before."""
    inputs = [*obs, *(background or ()), *filter(None, [stations])]
    figures.check_outputs(output, plot, inputs)
    if animate is not None and check_output(animate, inputs).suffix.lower() != ".gif":
        raise InputError(f"The name of the animation {animate} must end in .gif.")
    if members and (method or "").lower() not in ENSEMBLE_METHODS:
        raise InputError("--members needs an ensemble: add --method letkf.")
    reading = Reading(variable, error, units, column, day_first, stations, sheet, exclude)
    with cluster(workers, memory_limit, scheduler):
        table, state, suspects = open_inputs(obs, background, field, None, level, reading)
        choices = Choices(method, cutoff, inflation, step, std, length, checks)
        result, notes = cycle_automatically(
            table,
            state,
            choices,
            every=every,
            timescale=timescale,
            smooth=smooth,
            store=store,
            in_chunks=bool(workers or scheduler),
        )
        result.to_netcdf(output, members=members)
    saved = open_analysis(output)
    report.show(
        [
            *report.inputs_of(saved),
            *suspects,
            *notes,
            *report.findings_of(saved),
            ("Wrote", str(output)),
        ]
    )
    if plot is not None:
        figures.save(figures.charts_of(saved), plot)
        report.show([("Wrote", str(plot))])
    if animate is not None:
        from geoassim.plot import animate as write_animation

        write_animation(saved.compute(), animate)
        report.show([("Wrote", str(animate))])
