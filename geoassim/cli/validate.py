"""`geoassim validate`"""

import json
from typing import Annotated

import typer

from geoassim.automatic import Choices, validate_automatically
from geoassim.cli import options, report
from geoassim.cli.inputs import Reading, open_inputs
from geoassim.observations.table import Table


def validate(
    obs: options.Observations,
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
    folds: Annotated[
        int, typer.Option(metavar="K", help="Withhold one in K stations at a time.")
    ] = 5,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print the scores alone, as JSON.")
    ] = False,
) -> None:
    """Score `analyze` at stations that it has not seen, at every time unless one is chosen."""
    reading = Reading(variable, error, units, column, day_first, stations, sheet, exclude)
    table, state, suspects = open_inputs(obs, background, field, time, level, reading)
    scores = validate_automatically(
        table, state, Choices(method, cutoff, inflation, step, std, length, checks), folds
    ).attrs
    if as_json:
        print(json.dumps(scores))
        return
    own = str(Table.of(table).units[0])
    report.show(
        [
            ("Withheld", f"{scores['count']:,} values, in {folds} folds of stations"),
            *suspects,
            ("RMS error", f"{scores['rmse']:.4g} {own}".strip()),
            ("CRPS", f"{scores['crps']:.4g} {own}".strip()),
            ("In the 90% interval", f"{scores['coverage_90']:.1%}"),
        ]
    )
