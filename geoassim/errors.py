"""Errors and warnings about input, with hints in the words of Python or of the command line."""

import importlib.util
import inspect
import json
import math
import numbers
import shlex
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

_PACKAGE = str(Path(__file__).parent)

# Not a context variable, which older releases of dask do not pass to their threads.
_COMMANDS_RUNNING: list[None] = []
# Options that are named otherwise than their keyword.
_OPTIONS = {"columns": "column", "covariates": "covariate"}


class InputError(ValueError):
    """Wrong input. The message names the cause and what to do.

    Examples
    --------
    >>> import geoassim as ga
    >>> try:
    ...     ga.make_grid(lat=(-94, -82), lon=(36, 45))
    ... except ga.InputError as problem:
    ...     print(problem)
    lat=(-94, -82) goes beyond 90 degrees. Are lat and lon swapped?
    """


class GeoassimWarning(UserWarning):
    """The result stands, but part of the input was left out or looks wrong.

    Examples
    --------
    >>> import warnings
    >>> import geoassim as ga
    >>> obs = ga.make_observations([1, 2], lat=[41, 60], lon=1, error=1)
    >>> grid = ga.make_grid(lat=(40, 42), lon=(0, 2))
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always", ga.GeoassimWarning)
    ...     result = ga.analyze(grid, obs, ga.OI(ga.Exponential(1, "100 km")))
    >>> [str(one.message) for one in caught if one.category is ga.GeoassimWarning]
    ['1 of 2 observations are not used: 1 outside the grid.']
    """


class MixtureWarning(GeoassimWarning):
    """Rows of different things look like rows of one. A map of them would be wrong."""


def warn(message: str, category: type[GeoassimWarning] = GeoassimWarning) -> None:
    """Warn, pointing at the user's line rather than at ours."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def ignoring_warnings() -> warnings.catch_warnings:
    """For a first look at input that will be warned of when it is used."""
    return warnings.catch_warnings(action="ignore", category=GeoassimWarning)


def listing(items: Iterable[object], most: int = 8) -> str:
    """Name the first few items and count the rest."""
    names = [str(item) for item in items]
    if len(names) > most:
        return f"{', '.join(names[:most])} and {len(names) - most:,} more"
    return ", ".join(names) or "none"


def positive_number(value: object, name: str) -> float:
    """Return a setting as a float, or refuse it."""
    if isinstance(value, numbers.Real) and 0 < float(value) < math.inf:
        return float(value)
    raise InputError(f"{name} must be a positive number, not {value!r}.")


def whole_number(value: object, name: str, least: int) -> int:
    """Return a setting as an int, or refuse it."""
    if isinstance(value, numbers.Integral) and int(value) >= least:
        return int(value)
    raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def one_of(names: Iterable[str], chosen: str | None, argument: str = "variable") -> str:
    """Return the name that was chosen, or else the only one."""
    known = list(names)
    if chosen in known or (chosen is None and len(known) == 1):
        return known[0] if chosen is None else chosen
    raise InputError(f"Choose a {argument} among {listing(known, 30)}.")


@contextmanager
def at_command_line() -> Iterator[None]:
    _COMMANDS_RUNNING.append(None)
    try:
        yield
    finally:
        _COMMANDS_RUNNING.pop()


def either(python: str, command: str) -> str:
    """The text that suits the interface in use."""
    return command if _COMMANDS_RUNNING else python


def option(keyword: str, value: object = None) -> str:
    """A keyword or its option, ready to be typed. A mapping's entries are NAME=VALUE options.

    >>> option("error"), option("columns", {"value": "O3 max"})
    ('error=', 'columns={"value": "O3 max"}')
    >>> with at_command_line():
    ...     option("error"), option("columns", {"value": "O3 max"})
    ('--error', "--column 'value=O3 max'")
    """
    flag = f"--{_OPTIONS.get(keyword, keyword.replace('_', '-'))}"
    if value is None or value is True:
        return either(f"{keyword}={value or ''}", flag)
    texts = [f"{k}={v}" for k, v in value.items()] if isinstance(value, Mapping) else [str(value)]
    literal = json.dumps(value, ensure_ascii=False) if isinstance(value, str | dict) else value
    return either(f"{keyword}={literal}", " ".join(f"{flag} {shlex.quote(t)}" for t in texts))


def missing_package(purpose: str, package: str) -> InputError:
    """The package's own name works however geoassim was installed, and an extra's name may not."""
    return InputError(f"{purpose} needs another package: pip install {package}")


def require_package(purpose: str, package: str) -> None:
    if importlib.util.find_spec(package) is None:
        raise missing_package(purpose, package)
