"""`geoassim cycle`"""

import shlex
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from geoassim.automatic.choices import Choices
from geoassim.automatic.inputs import Inputs
from geoassim.automatic.own_model import cycle_with_model
from geoassim.automatic.season import cycle_automatically
from geoassim.cli import options, outputs, summary
from geoassim.cli.answers import Questions
from geoassim.cli.background import Keep
from geoassim.cli.cluster import Cluster, running_on
from geoassim.cli.inputs import Reading, open_inputs
from geoassim.cli.wind import open_wind
from geoassim.cycling.archive import Store
from geoassim.diagnostics.withholding import withheld_from_run
from geoassim.errors import InputError
from geoassim.methods import KF, METHODS
from geoassim.models.external import External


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
        typer.Option(
            metavar="FILE...",
            help="A field or a series for the estimate to follow, or the ensemble for --model.",
        ),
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
    wind: Annotated[
        list[Path] | None,
        typer.Option(
            metavar="FILE...", help="Let departures move with the u and v of these files."
        ),
    ] = None,
    wind_level: Annotated[
        str | None,
        typer.Option(metavar="LEVEL", help="Which wind: a level, surface, or a name."),
    ] = None,
    model: Annotated[
        str | None,
        typer.Option(
            metavar="COMMAND",
            help='Forecast each member with a program, as "./run {input} {output} {start} {end}".',
        ),
    ] = None,
    retries: Annotated[
        int | None,
        typer.Option(metavar="N", help="How often to try a failed member again. Default: 1."),
    ] = None,
    timeout: Annotated[
        str | None, typer.Option(metavar="SPAN", help="The time limit of one member, as 20min.")
    ] = None,
    jobs: Annotated[
        int | None, typer.Option(metavar="N", help="Members to run at once. Default: one a core.")
    ] = None,
    model_folder: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="For the members' files and logs. Default: in the store."),
    ] = None,
    reading: Reading,
    choices: Choices,
    questions: Questions,
    cluster: Cluster,
) -> None:
    """Analyse every time of a file, each starting from the one before."""
    given = [*obs, *(background or ()), reading.stations, geometry, *(wind or ())]
    outputs.check_outputs(given, output, plot, report, animate, members, store)
    asker = questions.prepared(output, given)
    in_chunks = bool(cluster.workers or cluster.scheduler)
    external = _external(model, retries, timeout, jobs, model_folder)
    if external and not background:
        raise InputError("--model starts from an ensemble: give its files as --background.")
    if external and timescale:
        raise InputError(
            "--timescale belongs to persistence, which --model replaces. Leave it out."
        )
    if external and wind:
        raise InputError("--wind moves persistence, which --model replaces. Leave one of them out.")
    if wind_level and not wind:
        raise InputError("--wind-level chooses among the levels of a --wind: give one.")
    if jobs and in_chunks:
        raise InputError("On a cluster, each worker's thread runs one member. Leave out --jobs.")
    if (
        members
        and not external
        and not METHODS.get((choices.method or "").lower(), KF)._has_members
    ):
        raise InputError("--members needs an ensemble: add --method letkf.")
    with ExitStack() as stack:
        if store is not None:
            # The result is read from the store while it is written.
            stack.enter_context(Store(store).held())
        with running_on(cluster):
            keep: Keep = "all" if external else "observed"
            try:
                inputs = open_inputs(obs, background, field, time, reading, geometry, keep)
            except InputError as problem:
                if "grid moves" not in str(problem):
                    raise
                raise InputError(
                    "The background's grid moves, and a cycle needs one that stands still. Give "
                    "the parent domain, or analyse each time with geoassim analyze --time."
                ) from None
            if (
                external
                and isinstance(level := reading.chosen_level, float)
                and "level" not in inputs.obs
            ):
                # The model needs all its levels, so the observations are put at the chosen one.
                whole = replace(reading, level=None)
                inputs = open_inputs(obs, background, field, time, whole, geometry, keep)
                inputs = _at(level, inputs)
            outputs.check_holds(output, inputs)
            flow, of_wind = open_wind(wind, wind_level) if wind else (None, [])
            run = partial(
                partial(cycle_with_model, model=external)
                if external
                else partial(cycle_automatically, timescale=timescale, wind=flow),
                background=inputs.background,
                choices=choices,
                every=every,
                smooth=smooth,
            )
            result, notes = run(inputs.obs, store=store, in_chunks=in_chunks)
            saved = stack.enter_context(outputs.written(result, output, members))
        lines = summary.of_analysis(saved, [*inputs.notes, *of_wind, *notes])
        summary.show([*lines, ("Wrote", str(output))])
        asker.write(result, saved)
        if plot is not None:
            outputs.save(outputs.charts_of(saved), plot)
        if report is not None:

            def withhold() -> list[Any]:
                if external or store or in_chunks:
                    raise InputError("A run with --store, --model or a cluster is not repeated.")
                return withheld_from_run(saved, inputs.obs, lambda rows: run(rows, store=None)[0])

            outputs.save_report(replace(saved, _withhold=withhold), report, lines)
        if animate is not None:
            outputs.plots().animate(saved.compute(), animate)
            summary.show([("Wrote", str(animate))])


def _external(
    command: str | None,
    retries: int | None,
    timeout: str | None,
    jobs: int | None,
    folder: Path | None,
) -> External | None:
    if command is None:
        if (retries, timeout, jobs, folder) != (None,) * 4:
            raise InputError("--retries, --timeout, --jobs and --model-folder need a --model.")
        return None
    try:
        words = shlex.split(command)
    except ValueError as error:
        raise InputError(f"Cannot split --model into words: {error}.") from None
    if of_shell := [w for w in words if w in ("|", "&&", "||", ";", "<", ">", ">>", "2>", "2>&1")]:
        raise InputError(
            f"--model runs one program with no shell, so {of_shell[0]} has no meaning there. Put "
            "the steps in a script. What it prints goes to the member's log."
        )
    retries = External.retries if retries is None else retries
    return External(words, retries, timeout=timeout, folder=folder, jobs=jobs)


def _at(level: float, inputs: Inputs) -> Inputs:
    return inputs._replace(obs=inputs.obs.assign(level=("obs", [level] * inputs.obs.sizes["obs"])))
