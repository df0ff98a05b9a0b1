"""The options that commands share."""

from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

Observations = Annotated[
    list[Path], typer.Argument(metavar="OBS...", help="Text, Excel, netCDF, IODA or DART files.")
]
Output = Annotated[
    Path, typer.Option("--output", "-o", metavar="OUT.nc", help="The netCDF file to write.")
]
Plot = Annotated[
    Path | None, typer.Option(metavar="OUT.png", help="Also draw maps, as PNG, PDF or SVG.")
]
Background = Annotated[
    list[Path] | None,
    typer.Option(metavar="FILE...", help="A field or ensemble to correct, or one file a member."),
]
Variable = Annotated[str | None, typer.Option(metavar="V", help="The quantity to use.")]
Field = Annotated[
    str | None,
    typer.Option(
        metavar="NAME", help="The background's field that V measures, if named otherwise."
    ),
]
Time = Annotated[
    str | None, typer.Option(metavar="T", help="Such as 1987-06-19T14:00. A date selects its day.")
]
Level = Annotated[float | None, typer.Option(metavar="L", help="The level to use.")]
Error = Annotated[
    float | None,
    typer.Option(metavar="E", help="The observations' error standard deviation. Default: fitted."),
]
Units = Annotated[str | None, typer.Option(metavar="U", help="The units of the values, E and S.")]
Column = Annotated[
    list[str] | None,
    typer.Option(
        metavar="ROLE=NAME", help="Name a column, as lat=Y or value=O3; level= names none."
    ),
]
DayFirst = Annotated[
    bool | None,
    typer.Option("--day-first/--month-first", help="How to read a date such as 01/02/1987."),
]
Method = Annotated[
    str | None,
    typer.Option(
        metavar="M",
        help="oi, var3d, kf, ekf, ukf, letkf, ensrf or enkf. Default: what suits the background.",
    ),
]
Cutoff = Annotated[
    str | None,
    typer.Option(metavar="D", help='Where the taper reaches 0, as "1000 km". Default: estimated.'),
]
Inflation = Annotated[
    float | None, typer.Option(metavar="F", help="A factor on the ensemble's covariance.")
]
Step = Annotated[
    float | None, typer.Option(metavar="DEG", help="The grid's spacing, if there is no background.")
]
Std = Annotated[
    float | None,
    typer.Option(metavar="S", help="The background's error standard deviation. Default: fitted."),
]
Length = Annotated[
    str | None,
    typer.Option(metavar="D", help='Its correlation length, as "300 mi". Default: fitted.'),
]
Stations = Annotated[
    Path | None, typer.Option(metavar="FILE", help="A list of the stations' positions.")
]
Sheet = Annotated[str | None, typer.Option(metavar="NAME", help="The sheet of a workbook.")]
Exclude = Annotated[list[str] | None, typer.Option(metavar="ID", help="Leave out this station.")]
Checks = Annotated[
    bool,
    typer.Option(
        "--checks/--no-checks", help="Reject what the neighbours or the background contradict."
    ),
]
Workers = Annotated[int | None, typer.Option(metavar="N", help="Run on so many local processes.")]
MemoryLimit = Annotated[str | None, typer.Option(metavar="SIZE", help="For each of them, as 4GB.")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this dask cluster.")]
Members = Annotated[bool, typer.Option("--members", help="Also write the members.")]


class ManyBackgrounds(TyperCommand):
    """Lets one --background take several files, as a shell's pattern gives them."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        flags = {
            name
            for param in self.get_params(ctx)
            if getattr(param, "is_flag", False)
            for name in (*param.opts, *param.secondary_opts)
        }
        option, has_value, further, positional = "", True, [], False
        for number, word in enumerate(args):
            if not has_value:
                has_value = True
            elif word.startswith("-"):
                option, has_value = word.partition("=")[0], "=" in word or word in flags
            elif option == "--background":
                further.append(number)
            else:
                positional = True
        spelled = list(args)
        # If OBS stands nowhere else, it is the last of these files.
        for number in further if positional else further[:-1]:
            spelled[number] = f"--background={args[number]}"
        return super().parse_args(ctx, spelled)
