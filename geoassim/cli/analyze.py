"""`geoassim analyze`"""

from geoassim.automatic import Choices, analyze_automatically
from geoassim.cli import figures, options, report
from geoassim.cli.cluster import cluster
from geoassim.cli.inputs import Reading, open_inputs
from geoassim.result import open_analysis


def analyze(
    obs: options.Observations,
    output: options.Output,
    plot: options.Plot = None,
    background: options.Background = None,
    variable: options.Variable = None,
    field: options.Field = None,
    time: options.Time = None,
    level: options.Level = None,
    error: options.Error = None,
    units: options.Units = None,
    column: options.Column = None,
    day_first: options.DayFirst = None,
    stations: options.Stations = None,
    sheet: options.Sheet = None,
    exclude: options.Exclude = None,
    checks: options.Checks = True,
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
    """Make the best estimate from observations, and its error variance.

    With no background it makes a grid, and fits the mean, the covariance and the observation error.
    """
    inputs = [*obs, *(background or ()), *filter(None, [stations])]
    figures.check_outputs(output, plot, inputs)
    reading = Reading(variable, error, units, column, day_first, stations, sheet, exclude)
    with cluster(workers, memory_limit, scheduler):
        table, state, suspects = open_inputs(obs, background, field, time, level, reading)
        with report.progress():
            choices = Choices(method, cutoff, inflation, step, std, length, checks)
            result, notes = analyze_automatically(table, state, choices)
            result.to_netcdf(output, members=members)
    # Read back, a lazy analysis is not computed again.
    saved = open_analysis(output)
    report.show([*report.inputs_of(saved), *suspects, *notes, *report.findings_of(saved)])
    report.show([("Wrote", str(output))])
    if plot is not None:
        figures.save(figures.summary_of(saved), plot)
        report.show([("Wrote", str(plot))])
