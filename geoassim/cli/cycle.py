"""`geoassim cycle`"""

from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

import typer

from geoassim.automatic.choices import Choices
from geoassim.automatic.season import cycle_automatically
from geoassim.cli import options, outputs, summary
from geoassim.cli.cluster import Cluster, running_on
from geoassim.cli.inputs import Reading, open_inputs
from geoassim.cycling.archive import Store
from geoassim.errors import InputError
from geoassim.methods import KF, METHODS


def cycle(
    obs: options.Observations,
    *,
    output: options.Output,
    plot: Annotated[
        Path | None, typer.Option(metavar="OUT.png", help="Also draw charts against time.")
    ] = None,
    report: options.Report = None,
    members: options.Members = False,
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
    field: options.Field = None,
    geometry: options.Geometry = None,
    time: Annotated[
        str | None, typer.Option(metavar="START/END", help="The range of times to go through.")
    ] = None,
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
    reading: Reading,
    choices: Choices,
    cluster: Cluster,
) -> None:
    """Analyse every time of a file, each starting from the one before."""
    given = [*obs, *(background or ()), reading.stations, geometry]
    outputs.check_outputs(given, output, plot, report, animate, members, store)
    if members and not METHODS.get((choices.method or "").lower(), KF)._has_members:
        raise InputError("--members needs an ensemble: add --method letkf.")
    with ExitStack() as stack:
        if store is not None:
            # The result is read from the store while it is written.
            stack.enter_context(Store(store).held())
        with running_on(cluster):
            inputs = open_inputs(obs, background, field, time, reading, geometry)
            outputs.check_holds(output, inputs)
            result, notes = cycle_automatically(
                inputs.obs,
                inputs.background,
                choices,
                every=every,
                timescale=timescale,
                smooth=smooth,
                store=store,
                in_chunks=bool(cluster.workers or cluster.scheduler),
            )
            saved = stack.enter_context(outputs.written(result, output, members))
        lines = summary.of_analysis(saved, [*inputs.suspects, *notes])
        summary.show([*lines, ("Wrote", str(output))])
        if plot is not None:
            outputs.save(outputs.charts_of(saved), plot)
        if report is not None:
            outputs.save_report(saved, report, lines)
        if animate is not None:
            outputs.plots().animate(saved.compute(), animate)
            summary.show([("Wrote", str(animate))])
