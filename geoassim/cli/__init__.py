"""The command line: options in, one library call, a summary out."""

import atexit
import gc
import importlib
import sys
import warnings
from collections.abc import Collection, Sequence
from contextvars import ContextVar
from typing import Annotated, Any

import typer

from geoassim._version import __version__
from geoassim.errors import GeoassimWarning, InputError, at_command_line

_YOUNG_OBJECTS = 50_000
_CAUGHT: ContextVar[list[Any]] = ContextVar("caught")
# Each command's module, and the first line of its help. Only the one that is run is imported.
COMMANDS = {
    "analyze": ("analyze", "Make the best estimate, and its error variance."),
    "cycle": ("cycle", "Analyse every time of a file, each starting from the one before."),
    "validate": ("validate", "Score `analyze` at stations that are withheld from it."),
    "inspect": ("inspect", "Say how a file is understood: columns or axes, units, ranges."),
    "plot": ("plot", "Draw a saved analysis, or a file of observations."),
    "demo": ("demos", "Run a worked case on real data that comes with geoassim."),
}


def application(loaded: Collection[str] = COMMANDS) -> typer.Typer:
    """Commands that are not `loaded` are only listed."""
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback()(_top)
    for name, (module, summary) in COMMANDS.items():
        if name not in loaded:
            app.command(name, short_help=summary)(lambda: None)
            continue
        from geoassim.cli.parsing import Command, with_groups

        command = getattr(importlib.import_module(f"geoassim.cli.{module}"), name)
        app.command(cls=Command, short_help=summary)(with_groups(command))
    return app


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"geoassim {__version__}")
        raise typer.Exit


def _top(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Kalman-filter data assimilation: observations in, a map and its error variance out."""


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command and exit: with 2 and one message if the input is wrong."""
    if arguments is None:
        # Imports make many objects that last, and searching those for garbage only costs time.
        gc.set_threshold(_YOUNG_OBJECTS)
        atexit.register(gc.freeze)
    words = sys.argv[1:] if arguments is None else arguments
    app = application([word for word in words if word in COMMANDS][:1])
    # A refusal stands alone, so warnings wait until the command has succeeded.
    with warnings.catch_warnings(record=True) as caught, at_command_line():
        warnings.simplefilter("always", GeoassimWarning)
        _CAUGHT.set(caught)
        try:
            app(arguments, prog_name="geoassim")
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
            for message in warnings_so_far():
                print(f"Warning: {message}", file=sys.stderr)
            raise


def warnings_so_far() -> list[str]:
    """What one library tells another of its future is nothing that a user can act on."""
    own = (one for one in _CAUGHT.get([]) if not issubclass(one.category, DeprecationWarning))
    return list(dict.fromkeys(str(warning.message) for warning in own))
