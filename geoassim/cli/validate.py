"""`geoassim validate`"""

import json
from dataclasses import replace
from typing import Annotated

import typer

from geoassim.automatic.choices import Choices
from geoassim.automatic.single import validate_automatically
from geoassim.cli import options, outputs, summary
from geoassim.cli.inputs import Fusing, Reading, open_inputs
from geoassim.observations.table import Table


def validate(
    obs: options.Observations,
    *,
    folds: Annotated[
        str, typer.Option(metavar="K", help="Withhold one in K stations at a time; all, one alone.")
    ] = "5",
    as_json: Annotated[
        bool, typer.Option("--json", help="Print the scores alone, as JSON.")
    ] = False,
    report: options.Report = None,
    background: options.Background = None,
    field: options.Field = None,
    geometry: options.Geometry = None,
    time: options.Time = None,
    reading: Reading,
    choices: Choices,
    fusing: Fusing,
) -> None:
    """Score `analyze` at stations that are withheld from it.

    Every time is scored, unless one is chosen.
    """
    outputs.check_outputs([*obs, *(background or ()), reading.stations], report=report)
    # Every station is scored, also one that looks faulty.
    choices = replace(fusing.added_to(choices), keep_suspects=True)
    inputs = open_inputs(obs, background, field, time, reading, geometry, "observed", choices)
    count = int(folds) if folds.isdecimal() else folds
    rows = validate_automatically(*inputs[:3], choices, count, inputs.series)
    scores = {name: rows.attrs[name] for name in ("rmse", "crps", "coverage_90", "count")}
    units = Table.of(rows).units[0]
    lines = [
        (
            "Withheld",
            f"{scores['count']:,} values, in {int(rows['fold'].max()) + 1} folds of stations",
        ),
        *inputs.notes,
        ("RMS error", f"{scores['rmse']:.4g} {units}".strip()),
        ("CRPS", f"{scores['crps']:.4g} {units}".strip()),
        ("In the 90% interval", f"{scores['coverage_90']:.1%}"),
    ]
    if as_json:
        print(json.dumps(scores))
    else:
        summary.show(lines)
    if report is not None:
        outputs.save_report(rows, report, lines, quietly=as_json)
