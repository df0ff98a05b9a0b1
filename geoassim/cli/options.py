"""The options that commands share."""

from pathlib import Path
from typing import Annotated, Any

import typer

from geoassim.automatic.choices import Choices
from geoassim.cli.answers import Questions
from geoassim.cli.cluster import Cluster
from geoassim.cli.inputs import Fusing, Reading
from geoassim.covariance.fitting.search import FAMILIES
from geoassim.methods import METHODS


def _value(kind: Any, metavar: str, text: str) -> Any:
    return Annotated[kind | None, typer.Option(metavar=metavar, help=text)]


Observations = Annotated[
    list[Path], typer.Argument(metavar="OBS...", help="Files of stations, sondes or satellites.")
]
Output = Annotated[
    Path,
    typer.Option(
        "--output",
        "-o",
        metavar="OUT.nc",
        help="The file to write: .zarr, .tif, .csv, or else netCDF.",
    ),
]
Report = Annotated[
    Path | None,
    typer.Option(metavar="OUT.html", help="Also write a verdict, maps and checks as a page."),
]
Background = Annotated[
    list[Path] | None,
    typer.Option(metavar="FILE...", help="A field or ensemble to correct, or one file a member."),
]
Variable = Annotated[str | None, typer.Option(metavar="V", help="The quantity to use.")]
Field = Annotated[
    list[str] | None,
    typer.Option(
        metavar="[V=]NAME", help="The background's field that V measures, if named otherwise."
    ),
]
Time = Annotated[
    str | None,
    typer.Option(metavar="T", help="Such as 1987-06-19T14:00, a whole date, or START/END."),
]
Geometry = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE", help="Has the positions, pressures or heights that the background lacks."
    ),
]
Level = Annotated[float | None, typer.Option(metavar="L", help="The level to use.")]
Members = Annotated[bool, typer.Option("--members", help="Also write the members.")]

GROUPS: dict[type, dict[str, Any]] = {
    Reading: {
        "variable": _value(list[str], "V", "A quantity to use. Give it again for more."),
        "level": _value(str, "L", "The level to use; or surface, for stations at the ground."),
        "error": _value(
            list[str], "[V=]E", "The error standard deviation, where the file has none."
        ),
        "units": _value(str, "U", "The units of the values, and of amounts in options."),
        "column": _value(
            list[str], "ROLE=NAME", "Name a column, as lat=Y or value=O3; level= names none."
        ),
        "day_first": Annotated[
            bool | None,
            typer.Option(
                "--day-first/--month-first", help="How to read a date such as 01/02/1987."
            ),
        ],
        "stations": _value(Path, "FILE", "A list of the stations' positions."),
        "sheet": _value(str, "NAME", "The sheet of a workbook."),
        "exclude": _value(list[str], "ID", "Leave out this station."),
        "where": _value(
            list[str], "CONDITION", "Keep the rows with such as POC=1, Type!=traffic or Count>=18."
        ),
        "missing": _value(list[str], "CODE", "A number or a text that stands for a missing value."),
        "timezone": _value(str, "ZONE", "Of times that name none, as UTC-6 or America/Chicago."),
        "source_flags": Annotated[
            bool,
            typer.Option(
                "--source-flags/--no-source-flags",
                help="Leave out what the source calls invalid, and duplicates.",
            ),
        ],
    },
    Choices: {
        "method": _value(str, "M", f"{', '.join(METHODS)}. Default: what suits the background."),
        "cutoff": _value(
            str, "D", 'Where localization weights reach 0, as "1000 km". Default: auto.'
        ),
        "vertical": _value(
            str,
            "D",
            "The vertical length scale or localization cutoff, as 1km or 200hPa.",
        ),
        "inflation": _value(str, "F", "A factor on the ensemble's covariance, or adaptive."),
        "tolerance": _value(
            float, "T", "Speed the LETKF up, within T spreads of exact, as 0.05. Default: exact."
        ),
        "std": _value(list[str], "[V=]S", "The background's error, as 5 or 20%. Default: fitted."),
        "length": _value(str, "D", 'Its correlation length, as "300 mi". Default: fitted.'),
        "family": _value(str, "NAME", f"{', '.join(FAMILIES)}. Default: the most likely."),
        "trend": _value(str, "KIND", "An unknown mean for OI to estimate: constant or linear."),
        "representativeness": _value(
            str, "R", "An error to add to the instrument's, in quadrature, or auto."
        ),
        "lower_bound": _value(float, "X", "The least value possible, in the result's units."),
        "upper_bound": _value(float, "X", "The largest value possible."),
        "robust": Annotated[bool, typer.Option("--robust", help="Trust unlikely values less.")],
        "checks": Annotated[
            bool,
            typer.Option(
                "--checks/--no-checks",
                help="Reject what the neighbours or the background contradict.",
            ),
        ],
        "step": _value(float, "DEG", "The grid's spacing, if there is no background."),
    },
    Fusing: {
        "covariate": _value(
            list[str], "NAME[=FILE]", "A column that explains part of the values, and its field."
        ),
        "slope": Annotated[
            bool | None,
            typer.Option(
                "--slope/--no-slope", help="Fit a slope on the background. Default: if needed."
            ),
        ],
        "transform": _value(str, "KIND", "none, sqrt or log. Default: what predicts best."),
        "anisotropy": _value(
            str, "A", "yes, no, or RATIO,AZIMUTH. Default: if it predicts better."
        ),
        "local_variance": Annotated[
            bool | None,
            typer.Option(
                "--local-variance/--no-local-variance",
                help="Let the variance vary in space. Default: if that predicts better.",
            ),
        ],
    },
    Questions: {
        "at": _value(Path, "POINTS", "Also write OUT_points.csv, for a table of positions."),
        "regions": _value(Path, "FILE.geojson", "Also write OUT_regions.csv, with area means."),
    },
    Cluster: {
        "workers": _value(int, "N", "Run on so many local processes."),
        "memory_limit": _value(str, "SIZE", "The memory of each process, as 4GB."),
        "scheduler": _value(str, "ADDRESS", "Run on this dask cluster."),
    },
}

# The parameters under each heading of a command's help, in order.
HEADINGS = {
    "What to write": "output plot report animate members write_back at regions as_json store",
    "Which observations to use": "variable time level where exclude keep_suspects source_flags",
    "How to read them": "stations column units error timezone day_first missing sheet",
    "The background and the grid": "background field geometry covariate step",
    "The method": "method lower_bound upper_bound checks robust folds",
    "The covariance": (
        "std length vertical family trend representativeness slope transform anisotropy "
        "local_variance"
    ),
    "An ensemble": "cutoff inflation tolerance",
    "From one time to the next": "every smooth timescale wind wind_level",
    "A model of your own": "model retries timeout jobs model_folder",
    "What to draw in place of maps": "section profile observations top within",
    "A cluster": "workers memory_limit scheduler",
}
