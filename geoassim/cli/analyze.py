"""`geoassim analyze`"""

from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

from geoassim.automatic.choices import Choices
from geoassim.automatic.setup import Setup
from geoassim.automatic.single import analyze_automatically
from geoassim.cli import options, outputs, summary
from geoassim.cli.answers import Questions
from geoassim.cli.cluster import Cluster, running_on, threads_by_default
from geoassim.cli.inputs import Fusing, Reading, open_inputs
from geoassim.diagnostics import impact
from geoassim.errors import InputError, listing
from geoassim.grids.layout import Layout

# The impacts take a second analysis, in memory.
_MOST_BYTES, _MOST_ROWS = 10**8, 5000


def analyze(
    obs: options.Observations,
    *,
    output: options.Output,
    plot: Annotated[
        Path | None, typer.Option(metavar="OUT.png", help="Also draw maps, as PNG, PDF or SVG.")
    ] = None,
    report: options.Report = None,
    members: options.Members = False,
    write_back: Annotated[
        Path | None,
        typer.Option(
            metavar="FOLDER", help="Also write copies of the background's files, analysed."
        ),
    ] = None,
    background: options.Background = None,
    field: options.Field = None,
    geometry: options.Geometry = None,
    time: options.Time = None,
    keep_suspects: Annotated[
        bool, typer.Option("--keep-suspects", help="Use stations whose records look faulty.")
    ] = False,
    reading: Reading,
    choices: Choices,
    fusing: Fusing,
    questions: Questions,
    cluster: Cluster,
) -> None:
    """Make the best estimate, and its error variance.

    With no background it makes a grid, and fits the mean, the covariance and the observation error.
    Every time is analysed, unless one is chosen.
    """
    given = [*obs, *(background or ()), reading.stations, geometry, *fusing.files]
    outputs.check_outputs(given, output, plot, report, members=members)
    outputs.check_write_back(write_back, background, given, [output, plot, report])
    asker = questions.prepared(output, given)
    with threads_by_default(), ExitStack() as stack:
        with running_on(cluster):
            choices = replace(fusing.added_to(choices), keep_suspects=keep_suspects)
            if lacking := [name for name, one in choices.covariates.items() if one is None]:
                raise InputError(
                    f"A map needs the covariate on a grid: give --covariate {lacking[0]}=FILE."
                )
            inputs = open_inputs(obs, background, field, time, reading, geometry, choices=choices)
            outputs.check_holds(output, inputs)
            if write_back is not None:
                outputs.check_members_kept(inputs, choices)
            result, setup = analyze_automatically(
                *inputs[:3],
                choices,
                inputs.series,
                is_range=inputs.is_range,
                notes=inputs.notes,
            )
            with outputs.written_back(result, write_back, inputs, members) as (result, copies):
                saved = stack.enter_context(outputs.written(result, output, members))
        lines = summary.of_analysis(saved, [*inputs.notes, *setup.notes])
        summary.show(
            [*lines, ("Wrote", str(output)), *[("Wrote back", listing(copies, 3))] * bool(copies)]
        )
        asker.write(result, saved)
        if plot is not None:
            outputs.save(outputs.plots().summary(saved), plot)
        if report is not None:
            impacts = [] if result.method is None else _impacts(setup, choices)  # not of a series
            # A fit that was turned into a share of the background no longer has its pairs' scale.
            fits = [fit for fit in setup.fits if isinstance(fit.covariance.std, float)]
            saved = replace(saved, _withhold=result._withhold)
            outputs.save_report(saved, report, lines, [*fits, *impacts])


def _impacts(setup: Setup, choices: Choices) -> list[Any]:
    if setup.background.nbytes <= _MOST_BYTES and setup.obs.sizes["obs"] <= _MOST_ROWS:
        field = next(iter(Layout(setup.background).gridded))
        # A hybrid has none.
        with suppress(InputError):
            found = impact(*setup[:3], variable=field, checks=choices.quality_control)
            return [found] if found["influence"].notnull().any() else []
    return []
