"""Products that other packages declare as dicts, in the entry point group `geoassim.products`."""

import re
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cache, partial
from importlib import metadata
from numbers import Real
from typing import Any

from geoassim.errors import GeoassimWarning, listing, warn
from geoassim.observations.readers.columns import check_roles
from geoassim.observations.readers.products.base import Product
from geoassim.observations.readers.zones import zone_called

_GROUP = "geoassim.products"


def installed() -> tuple[Product, ...]:
    """The plug-ins' products, in the order of their names. They are loaded at the first call."""
    return _found_on(tuple(sys.path))


@cache
def _found_on(search_path: tuple[str, ...]) -> tuple[Product, ...]:
    """`search_path` keys the cache, so that a package on a new path is still found."""
    entries: dict[str, metadata.EntryPoint] = {}
    products = []
    for package in metadata.distributions():
        # An unrelated package's faulty metadata is no concern of ours.
        with suppress(OSError, UnicodeError):
            if _GROUP in (package.read_text("entry_points.txt") or ""):
                with _left_out_if_broken(f"The product plug-in {package.name!r} is"):
                    own = package.entry_points.select(group=_GROUP)
                    entries |= {f"{entry.name} = {entry.value}": entry for entry in own}
    for label, entry in entries.items():
        with _left_out_if_broken(f"The product plug-in {label!r} is"):
            declared = entry.load()
            for fields in declared if isinstance(declared, list | tuple) else [declared]:
                with _left_out_if_broken(f"A product of the plug-in {label!r} is"):
                    products.append(_product(fields, label))
    return tuple(sorted(products, key=lambda product: product.name))


@contextmanager
def _left_out_if_broken(subject: str) -> Iterator[None]:
    try:
        yield
    except GeoassimWarning:
        raise  # one of ours, which the user has turned into an error
    except (Exception, SystemExit) as error:
        warn(f"{subject} left out; mend or uninstall it. {type(error).__name__}: {error}")


def _product(fields: object, label: str) -> Product:
    if not (isinstance(fields, Mapping) and fields.get("name") and fields.get("marks")):
        raise ValueError('It must be a dict with a "name" and the columns that are its "marks".')
    if unknown := [repr(key) for key in fields if key not in _FIELDS]:
        warn(
            f"The product plug-in {label!r} has unknown keys, which are ignored: "
            f"{listing(unknown)}. The keys are {listing(_FIELDS, 30)}."
        )
    settings = {}
    for key in (key for key in _FIELDS if fields.get(key) is not None):
        try:
            settings[key] = _FIELDS[key](fields[key])
        except (ValueError, re.error) as error:
            raise ValueError(f"{key!r} of {fields['name']} is {fields[key]!r}: {error}") from error
    count = len(settings["marks"])
    if not 0 < settings.setdefault("fewest_marks", min(count, Product.fewest_marks)) <= count:
        raise ValueError(f"'fewest_marks' of {fields['name']} must be from 1 to {count}.")
    return Product(**settings)


def _checked(kind: Any, called: str, value: Any) -> Any:
    if not isinstance(value, kind):
        raise ValueError(f"{value!r} is not {called}.")
    return value


_text = partial(_checked, str, "a text")
_number = partial(_checked, Real, "a number")
_boolean = partial(_checked, bool, "True or False")
_list = partial(_checked, list | tuple, "a list")
_dict = partial(_checked, Mapping, "a dict")


def _column(pattern: Any) -> str:
    re.compile(_text(pattern))
    if re.search(r"(?<!\\)[A-Z_]", pattern):
        raise ValueError('A column goes by its lower-case words, as "pm raw" for PM_Raw.')
    return pattern


def _mapping(key: Callable[[Any], str], value: Callable[[Any], Any], given: Any) -> dict[str, Any]:
    return {key(name): value(one) for name, one in _dict(given).items()}


def _roles(given: Any) -> dict[str, str]:
    check_roles(roles := _mapping(_text, _column, given))
    return roles


def _timezone(given: Any) -> str:
    zone_called(_text(given))
    return given


def _flag(given: Any) -> tuple[str, Callable[[str], object]]:
    if len(_list(given)) != 2:
        raise ValueError("Give a column, and a pattern for the texts of valid rows.")
    return _column(given[0]), re.compile(_text(given[1])).fullmatch


# The fields of `Product` that need no code. A mistake must show here, and not amid some file.
_FIELDS: dict[str, Callable[[Any], Any]] = {
    "name": _text,
    "marks": lambda marks: tuple(map(_column, _list(marks))),
    "fewest_marks": partial(_checked, int, "a whole number"),
    "roles": _roles,
    "day_first": _boolean,
    "timezone": _timezone,
    "times": _text,
    "measured": _column,
    "units": partial(_mapping, _column, _text),
    "missing": partial(_mapping, _column, lambda codes: tuple(map(_number, _list(codes)))),
    "numbers": partial(_mapping, _text, _number),
    "names": partial(_mapping, _text, _text),
    "flag": _flag,
    "monitor": _column,
    "not_to_mix": _column,
    "variable_wind": _number,
    "declares_codes": _boolean,
    "directions_come_from": _boolean,
}
