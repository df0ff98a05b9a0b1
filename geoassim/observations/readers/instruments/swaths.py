"""What the readers of satellites' retrieved columns share."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from geoassim.errors import InputError
from geoassim.observations.flags import Flag
from geoassim.observations.readers.instruments.base import Source
from geoassim.observations.readers.request import NoValuesError
from geoassim.observations.retrievals import EDGES, KERNEL
from geoassim.units import conversion, stated_units

Arrays = dict[str, np.ndarray]


@dataclass
class Pixels:
    """The pixels of a swath that have a value. `is_kept` lies along the swath's `sizes`."""

    source: Source
    name: str
    sizes: dict[Any, int]
    is_kept: np.ndarray
    value: np.ndarray
    units: str

    @classmethod
    def of(cls, source: Source, name: str, units: str) -> "Pixels":
        """`units` are the product's own, which the values get."""
        field = source.variable(name)
        is_kept = np.isfinite(field.values)
        if not is_kept.any():
            raise NoValuesError(
                f"{source.path} is {source.title}, but none of its pixels has a value of {name}."
            )
        if empty := is_kept.size - np.count_nonzero(is_kept):
            source.notes.append(("Left out", f"{empty:,} pixels that have no value"))
        value = _in_units(field.values[is_kept], field, units)
        return cls(source, name, dict(field.sizes), is_kept, value, units)

    def take(self, field: xr.Variable) -> np.ndarray:
        """(pixel,), or (pixel, layer) if the field has a further dimension."""
        further = {dim: size for dim, size in field.sizes.items() if dim not in self.sizes}
        return field.set_dims(self.sizes | further).values[self.is_kept]

    def read(self, *names: str, units: str = "") -> np.ndarray:
        """The first of some variables, in `units`, which it is taken to have if it states none."""
        field = self.source.variable(*names)
        return _in_units(self.take(field), field, units)

    def layers(self, name: str, units: str = "") -> np.ndarray:
        if (values := self.read(name, units=units)).ndim != 2:
            raise self.source.lacking(f"the layers of {name}")
        return values.astype(np.float32, copy=False)

    def errors(self, name: str) -> np.ndarray | float:
        if self.source.has(name):
            return self.read(name, units=self.units)
        self.source.notes.append(("  errors", f"none, since the file lacks {name}"))
        return np.nan

    def flags(self, rules: dict[str, tuple[str, Callable[[np.ndarray], np.ndarray]]]) -> np.ndarray:
        """`qc` by rules that each have a variable, what it should be, and the test of that."""
        is_good = np.ones(len(self.value), bool)
        for name, (wanted, test) in rules.items():
            if self.source.has(name):
                is_good &= (passes := test(self.read(name)))
                text = f"{name} should be {wanted}; {np.count_nonzero(~passes):,} pixels fail"
            else:
                text = f"not checked by {name}, which the file lacks"
            self.source.notes.append(("  quality", text))
        return np.int8(Flag.SOURCE_FLAG) * ~is_good

    def table(self, columns: dict[str, Any], retrieval: Arrays) -> dict[str, Any]:
        """What a quantity returns. A pixel is of no use without the kernel that the others have."""
        table = {"value": self.value, "units": self.units, **columns, **retrieval}
        if not retrieval:
            text = f"none for {self.name}, so the retrieval's sensitivity is not allowed for"
            self.source.notes.append(("  kernel", text))
            return table
        is_whole = self._are_whole(retrieval)
        if is_whole.all():
            return table
        if not is_whole.any():
            raise self.source.lacking(f"values in the kernels of {self.name} or in their grids")
        count = np.count_nonzero(~is_whole)
        self.source.notes.append(("Left out", f"{count:,} pixels whose kernel has gaps"))
        retrieval.clear()  # so that each array is freed as it is replaced
        for name, column in table.items():
            table[name] = column[is_whole] if np.ndim(column) else column
        return table

    def _are_whole(self, retrieval: Arrays) -> np.ndarray:
        """Whether each pixel has all that its layers need. Idle layers are filled with zeros."""
        edges, count = retrieval[EDGES], retrieval[KERNEL].shape[1]
        if any(array.shape[1] != count + (name == EDGES) for name, array in retrieval.items()):
            raise self.source.lacking(f"some of the layers of {self.name}")
        is_idle = np.isnan(edges[:, 1:]) | np.isnan(edges[:, :-1])
        # Only the lowest and the highest layer may be unused.
        is_whole = np.asarray(~is_idle[:, 1:-1].any(axis=1) & ~is_idle.all(axis=1))
        for name in retrieval.keys() - {EDGES}:
            retrieval[name][is_idle] = 0
            is_whole &= np.isfinite(retrieval[name]).all(axis=1)
        ground = np.fmax.reduce(edges, axis=1)[is_whole]
        if len(ground) and not 2e4 < (usual := np.median(ground)) < 1.2e5:
            raise InputError(
                f"{self.source.path} is {self.source.title}, but its layers begin at {usual:g} Pa. "
                "Are some layers cut off, or the units of its pressures wrong? Get it anew."
            )
        return is_whole


def _in_units(values: np.ndarray, field: xr.Variable, units: str) -> np.ndarray:
    if not units:
        return values
    scale = conversion(stated_units(field.attrs) or units, units).scale
    return values if np.isclose(scale, 1, rtol=1e-9, atol=0) else values * scale


def hybrid(a: np.ndarray, b: np.ndarray, surface: np.ndarray) -> np.ndarray:
    """The pressures (pixel, level) a + b × surface."""
    pressure = np.multiply.outer(surface.astype(np.float32), b.astype(np.float32))
    pressure += a.astype(np.float32)
    return pressure


def cut_above(kernel: np.ndarray, highest: np.ndarray) -> None:
    """Let kernels, whose layers go upwards, see nothing above the layers numbered `highest`."""
    kernel[np.arange(kernel.shape[1]) > highest[:, None]] = 0
    kernel[~((highest >= 0) & (highest < kernel.shape[1]))] = np.nan
