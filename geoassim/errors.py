"""The one error and the one warning that geoassim raises about its input."""

import inspect
import math
import numbers
import warnings
from collections.abc import Iterable
from pathlib import Path

_PACKAGE = str(Path(__file__).parent)


class InputError(ValueError):
    """Wrong input. The message names the cause and the cure."""


class GeoassimWarning(UserWarning):
    """The result stands, but part of the input was left out or looks wrong."""


class MixtureWarning(GeoassimWarning):
    """Rows of different things look like rows of one. A map of them would be wrong."""


def warn(message: str, category: type[GeoassimWarning] = GeoassimWarning) -> None:
    """Warn, pointing at the user's line rather than at ours."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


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
