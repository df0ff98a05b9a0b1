"""A file that follows GEOMS, the metadata standard of NDACC and TOLNet, as HDF4, HDF5 or netCDF."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from geoassim.errors import InputError, missing_package
from geoassim.limits import within_limit
from geoassim.observations.readers.instruments.base import Source
from geoassim.units import conversion


def _key(name: object) -> str:
    """Converters to netCDF turn the dots of names into underscores."""
    return str(name).upper().replace(".", "_")


def _text(value: Any) -> str:
    value = next(iter(np.ravel(value).tolist()), "")
    return (value.decode("latin-1") if isinstance(value, bytes) else str(value)).strip("\0 ")


@contextmanager
def _hdf4(source: Source) -> Iterator[Any]:
    try:
        from pyhdf.error import HDF4Error
        from pyhdf.SD import SD
    except ImportError:
        raise missing_package(f"Reading {source.path}, which is HDF4,", "pyhdf") from None
    try:
        file = SD(str(source.path))
        try:
            yield file
        finally:
            file.end()
    except HDF4Error as error:
        raise InputError(
            f"Cannot read {source.path} as HDF4; is it cut off or damaged? ({error})"
        ) from error


class GeomsFile:
    def __init__(self, source: Source) -> None:
        self.source = source
        if source.kind == "HDF4":
            with _hdf4(source) as file:
                attrs, names = file.attributes(), list(file.datasets())
        else:
            attrs, names = source.group().attrs, list(source.group().variables)
        self._attrs = {_key(name): value for name, value in attrs.items()}
        self._names = {_key(name): str(name) for name in names}

    def attribute(self, name: str) -> str:
        return _text(self._attrs.get(name, ""))

    def find(self, *names: str) -> str:
        """The file's spelling of the first of some variables that it has, or nothing."""
        return next((self._names[_key(name)] for name in names if _key(name) in self._names), "")

    def values(self, name: str, units: str) -> np.ndarray:
        return self.checked(name, units)[0]

    def checked(self, name: str, units: str) -> tuple[np.ndarray, np.ndarray]:
        """The values with NaN for fills, and whether each is outside its valid range.

        Time is the first dimension, as the standard has it.
        """
        if not (own := self.find(name)):
            raise self.source.lacking(name)
        stored, attrs = self._stored(own)
        stored = np.atleast_1d(stored)
        if _text(attrs.get("VAR_DEPEND", "")).upper() == "ALTITUDE;DATETIME":
            stored = stored.T
        fill, low, high = (
            float(_text(attrs.get(f"VAR_{key}", "")) or "nan")
            for key in ("FILL_VALUE", "VALID_MIN", "VALID_MAX")
        )
        values = stored.astype(float)
        # An attribute may be more or less precise than its variable.
        values[np.isclose(values, fill, rtol=2e-7, atol=0)] = np.nan
        is_outside = (values < low - 2e-7 * abs(low)) | (values > high + 2e-7 * abs(high))
        stated = _text(attrs.get("VAR_UNITS", attrs.get("units", "")))
        if units and not stated:
            raise self.source.lacking(f"the VAR_UNITS of {name}")
        if units == "MJD2K":
            if stated.upper() not in (units, "MJD2000"):
                raise self.source.lacking(f"a {name} in {units}, for its own is in {stated!r}")
            return values, is_outside
        change = conversion(stated, units, name)
        return values * change.scale + change.offset, is_outside

    def _stored(self, name: str) -> tuple[np.ndarray, dict[Any, Any]]:
        if self.source.kind != "HDF4":
            variable = self.source.variable(name)
            return variable.values, variable.attrs
        with _hdf4(self.source) as file:
            dataset = file.select(name)
            try:
                size = np.prod(dataset.info()[2], dtype=float)
                within_limit(size, "grid points", self.source.path)
                return dataset.get(), dataset.attributes()
            finally:
                dataset.endaccess()
