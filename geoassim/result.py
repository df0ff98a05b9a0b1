"""The result of an analysis."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field
from html import escape
from typing import Any

import numpy as np
import xarray as xr

from geoassim.errors import InputError
from geoassim.files import PathLike, existing
from geoassim.grids.layout import State
from geoassim.observations.flags import Flag
from geoassim.storage import analysis_file

_PARTS = ("mean", "variance", "increment", "ensemble", "observations")


@dataclass(frozen=True, eq=False, repr=False)
class Analysis:
    """The best estimate, and how far to trust it. `analyze`, `cycle` and `open_analysis` make one.

    Attributes
    ----------
    mean, variance, increment
        Like the background, less its members. The variance is in the square of its units, and an
        ensemble's divides by N - 1. The increment is the analysis less the background.
    ensemble
        The members, or None for a method that has none.
    observations
        Every input row in input order, in the state's units, with `background` and `analysis`
        (what the row sees of each), the background's `spread` there, and `qc`, which
        is 0 where the row was used.
    attrs
        The method and its settings.
    inflation
        The factor that `AdaptiveInflation` has reached at the last time.
    """

    # Each is a DataArray or a Dataset, as the background was.
    mean: Any
    variance: Any
    increment: Any
    ensemble: Any
    observations: xr.Dataset
    attrs: dict[str, Any] = field(default_factory=dict)
    inflation: xr.DataArray | None = None
    _sources: tuple[str, ...] = ()  # the input files, which no output may overwrite
    # The ensemble, and the same in the chunks that it is solved in, for writing.
    _by_columns: tuple[Any, Any] = (None, None)
    _root: np.ndarray | None = None
    _gain: Callable[[], np.ndarray] | None = None

    @property
    def covariance(self) -> np.ndarray | None:
        """P (value, value) of `KF`, `EKF` and `UKF`, at the last time; otherwise None.

        Values run field by field, each as its `values.ravel()`.
        """
        return None if self._root is None else self._root @ self._root.T

    @property
    def gain(self) -> np.ndarray | None:
        """K (value, row) of the same filters, for the last time's rows; zero for unused ones."""
        return None if self._gain is None else self._gain()

    def _summary(self) -> dict[str, Any]:
        """What can be said without computing anything."""
        names = self.mean.data_vars if isinstance(self.mean, xr.Dataset) else [self.mean.name]
        sizes = {**self.mean.sizes, **({} if self.ensemble is None else self.ensemble.sizes)}
        qc = self.observations["qc"]
        used = "" if qc.chunks else f"{int((qc == Flag.USED).sum()):,} used of "
        return {
            "fields": ", ".join(str(name or "(unnamed)") for name in names),
            "sizes": ", ".join(f"{dim} {size}" for dim, size in sizes.items()),
            "observations": f"{used}{qc.size:,}",
            **self.attrs,
        }

    def __repr__(self) -> str:
        lines = [f"  {topic}: {text}" for topic, text in self._summary().items()]
        parts = ", ".join(f".{name}" for name in _PARTS if getattr(self, name) is not None)
        return "\n".join([f"<geoassim.Analysis> with {parts}", *lines])

    def _repr_html_(self) -> str:
        parts = [
            f"<details><summary><code>.{name}</code></summary>{part._repr_html_()}</details>"
            for name in _PARTS
            if (part := getattr(self, name)) is not None
        ]
        return f"<div><pre>{escape(repr(self))}</pre>{''.join(parts)}</div>"

    def compute(self, **options: Any) -> "Analysis":
        """Compute all parts in one pass, where one by one each would repeat the analysis.

        The options are those of `dask.compute`.
        """
        import dask

        parts = dask.compute(*(getattr(self, name) for name in _PARTS), **options)
        return dataclasses.replace(self, **dict(zip(_PARTS, parts, strict=True)))

    def to_netcdf(self, path: PathLike, members: bool = False) -> None:
        """Write CF netCDF, whole or not at all. `open_analysis` reads it back.

        The file has NAME, NAME_variance, NAME_increment, with `members` also NAME_ensemble, the
        group `observations`, and the method and its settings as attributes.
        """
        parts = {name: getattr(self, name) for name in _PARTS}
        if self.ensemble is self._by_columns[0]:
            parts["ensemble"] = self._by_columns[1]
        analysis_file.write(path, **parts, members=members, attrs=self.attrs, inputs=self._sources)


Source = Analysis | State


def open_analysis(path: PathLike) -> Analysis:
    """Open what `Analysis.to_netcdf` wrote, or the command line as netCDF or Zarr.

    Its fields are read when they are needed. The file does not keep `covariance`, `gain` and
    `inflation`.
    """
    if ((found := existing(path)) / "store.json").exists():
        raise InputError(
            f"{found} is a cycle store. The call or command that made it opens it again, and "
            "can write an analysis file."
        )
    return Analysis(**analysis_file.read(found), _sources=(str(found),))
