"""Decode BUFR with ecCodes, into one report for each subset of a message."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from geoassim.errors import InputError, missing_package
from geoassim.observations.readers.formats import bytes_of
from geoassim.observations.readers.instruments.base import Source

_EDITIONS = (2, 3, 4)
_START = re.compile(rb"BUFR(...)([\x00-\x08])", re.DOTALL)
_NO_VALUES = np.empty(0)
# What ecCodes adds to an element's name for its per cent confidence.
CONFIDENCE = "->percentConfidence"


class UndecodableError(Exception):
    """ecCodes lacks a message's tables, or the message does not follow them."""


@dataclass
class Report:
    """The values of each element, with NaN for missing, and where in the report each stands."""

    values: dict[str, np.ndarray]
    places: dict[str, np.ndarray]

    def all(self, *names: str) -> tuple[np.ndarray, np.ndarray]:
        """The places and values of the first of some elements that the report has."""
        name = next((name for name in names if name in self.values), None)
        return (_NO_VALUES, _NO_VALUES) if name is None else (self.places[name], self.values[name])

    def first(self, *names: str) -> Any:
        values = self.all(*names)[1]
        return values[0] if len(values) else np.nan

    def confidence(self, *names: str) -> np.ndarray:
        """In per cent for each of `all`, and NaN where none is given."""
        name = next((name for name in names if name in self.values), "")
        (places, _), (judged, per_cent) = self.all(name), self.all(name + CONFIDENCE)
        found = np.full(len(places), np.nan)
        found[np.searchsorted(places, judged)] = per_cent
        return found

    def in_force(self, name: str, place: int) -> float:
        """An element such as a sensor's height holds for all that follow it, until the next."""
        places, values = self.all(name)
        return float(values[places < place][-1]) if (places < place).any() else np.nan


def messages_of(source: Source) -> Iterator[bytes]:
    """Whatever stands between them, such as the heading of a GTS bulletin, is passed over."""
    data, end = bytes_of(source.path), 0
    while start := _START.search(data, end):
        if (edition := ord(start[2])) not in _EDITIONS:
            source.version = str(edition)
            raise source.unknown_version(_EDITIONS)
        end = start.start() + max(int.from_bytes(start[1]), len(start[0]))
        if data[end - 4 : end] != b"7777":
            break
        yield data[start.start() : end]
    if start or b"BUFR" in data[end:][-8:]:
        raise InputError(
            f"{source.path} is cut off or damaged: the BUFR message at byte "
            f"{start.start() if start else end:,} does not end where it says. Get it anew."
        )


def category_of(message: bytes) -> int:
    """The kind of data by WMO's table A, which needs no decoding."""
    return message[18 if message[7] == 4 else 16]


def library(source: Source) -> Any:
    try:
        import eccodes
    except (ImportError, RuntimeError) as error:
        raise missing_package(f"Reading {source.path}, which is BUFR,", "eccodes") from error
    return eccodes


@contextmanager
def _unpacked(eccodes: Any, message: bytes) -> Iterator[Any]:
    handle = None
    try:
        handle = eccodes.codes_new_from_message(message)
        eccodes.codes_set(handle, "skipExtraKeyAttributes", 1)
        eccodes.codes_set(handle, "unpack", 1)
        yield handle
    except (eccodes.CodesInternalError, UnicodeError) as error:
        raise UndecodableError from error
    finally:
        if handle is not None:
            eccodes.codes_release(handle)


def _keys(eccodes: Any, handle: Any) -> Iterator[str]:
    iterator = eccodes.codes_bufr_keys_iterator_new(handle)
    try:
        while eccodes.codes_bufr_keys_iterator_next(iterator):
            yield eccodes.codes_bufr_keys_iterator_get_name(iterator)
    finally:
        eccodes.codes_bufr_keys_iterator_delete(iterator)


def _array(eccodes: Any, handle: Any, key: str) -> np.ndarray:
    if eccodes.codes_get_native_type(handle, key) is str:
        texts = eccodes.codes_get_string_array(handle, key)
        return np.array([text.strip() if text.isprintable() else "" for text in texts])
    return _numbers(eccodes, eccodes.codes_get_double_array(handle, key))


def _numbers(eccodes: Any, values: np.ndarray) -> np.ndarray:
    is_missing = (values == eccodes.CODES_MISSING_DOUBLE) | (values == eccodes.CODES_MISSING_LONG)
    # Decoding leaves noise in the last digit, and no element has more decimals than this.
    return np.round(np.where(is_missing, np.nan, values), 8)


def _all(eccodes: Any, handle: Any, name: str, keys: list[str]) -> np.ndarray:
    """One call gives all of an element's values, but not always all of an attribute's."""
    with suppress(eccodes.KeyValueNotFoundError):
        if len(values := _array(eccodes, handle, name)) == len(keys):
            return values
    return _numbers(eccodes, np.array([eccodes.codes_get_double(handle, key) for key in keys]))


def reports_of(eccodes: Any, message: bytes, wanted: Collection[str]) -> list[Report]:
    with _unpacked(eccodes, message) as handle:
        count = eccodes.codes_get(handle, "numberOfSubsets")
        starts, keys, places = [], defaultdict(list), defaultdict(list)
        place = 0
        for key in _keys(eccodes, handle):
            # An attribute follows its element, and counts as standing in the same place.
            place += "->" not in key
            if key == "subsetNumber":
                starts.append(place)
            elif key.startswith("#") and (name := key.rpartition("#")[2]) in wanted:
                keys[name].append(key)
                places[name].append(place)
        at = {name: np.array(own) for name, own in places.items()}
        if eccodes.codes_get(handle, "compressedData"):
            # The subsets share one layout, and a value that they all have is stored once.
            tables = {
                name: np.array([np.resize(_array(eccodes, handle, key), count) for key in own])
                for name, own in keys.items()
            }
            return [Report({n: t[:, i] for n, t in tables.items()}, at) for i in range(count)]
        values = {name: _all(eccodes, handle, name, own) for name, own in keys.items()}
    if len(starts) != count or any(len(values[name]) != len(at[name]) for name in at):
        raise UndecodableError
    reports = [Report({}, {}) for _ in starts]
    for name, own in at.items():
        edges = [*np.searchsorted(own, starts), len(own)]
        for report, start, end in zip(reports, edges, edges[1:], strict=False):
            if end > start:
                report.values[name], report.places[name] = values[name][start:end], own[start:end]
    return reports
