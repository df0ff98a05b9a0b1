"""The command line: options in, one library call, a summary out."""

import sys
import warnings
from collections.abc import Sequence
from typing import Annotated, Any

import typer

from geoassim._version import __version__
from geoassim.cli.analyze import analyze
from geoassim.cli.cycle import cycle
from geoassim.cli.demos import demo
from geoassim.cli.inspect import inspect
from geoassim.cli.parsing import ManyBackgrounds, with_groups
from geoassim.cli.plot import plot
from geoassim.cli.validate import validate
from geoassim.errors import GeoassimWarning, InputError, at_command_line

_app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for _command in (analyze, cycle, validate, inspect, plot, demo):
    _app.command(cls=ManyBackgrounds)(with_groups(_command))


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"geoassim {__version__}")
        raise typer.Exit


@_app.callback()
def _top(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Kalman-filter data assimilation: observations in, a map and its error variance out."""


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command and exit: with 2 and one message if the input is wrong."""
    # A refusal stands alone, so warnings wait until the command has succeeded.
    with warnings.catch_warnings(record=True) as caught, at_command_line():
        warnings.simplefilter("always", GeoassimWarning)
        try:
            _app(arguments, prog_name="geoassim")
        except InputError as error:
            print(f"Error: {error}", file=sys.stderr)
            sys.exit(2)
        except MemoryError as error:
            print(
                f"Error: Out of memory{f' ({error})' if str(error) else ''}. Use fewer "
                "observations or a coarser grid (--step), or allow more memory.",
                file=sys.stderr,
            )
            sys.exit(2)
        except SystemExit:
            _show(caught)
            raise


def _show(caught: list[Any]) -> None:
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        print(f"Warning: {message}", file=sys.stderr)
