"""The result of an analysis."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from geoassim import netcdf
from geoassim.files import PathLike, existing
from geoassim.observations.flags import Flag

_PARTS = ("mean", "variance", "increment", "ensemble", "observations")


@dataclass(frozen=True, eq=False, repr=False)
class Analysis:
    """The best estimate, and how far to trust it.

    Attributes
    ----------
    mean, variance, increment
        Like the background, less its members. The increment is the analysis less the background.
    ensemble
        The members, or None for a method that has none.
    observations
        Every input row in input order, in the state's units, with `background` and `analysis`
        (what the row sees of each), the background's `spread` there, and `qc`, which
        is 0 where the row was used.
    attrs
        The method and its settings.
    sources
        The input files, which `to_netcdf` refuses to overwrite.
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
    sources: tuple[str, ...] = ()
    inflation: xr.DataArray | None = None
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

    def __repr__(self) -> str:
        names = self.mean.data_vars if isinstance(self.mean, xr.Dataset) else [self.mean.name]
        sizes = {**self.mean.sizes, **({} if self.ensemble is None else self.ensemble.sizes)}
        qc = self.observations["qc"]
        used = "" if qc.chunks else f"{int((qc == Flag.USED).sum()):,} used of "
        lines = {
            "fields": ", ".join(map(str, names)),
            "sizes": ", ".join(f"{dim} {size}" for dim, size in sizes.items()),
            "observations": f"{used}{qc.size:,}",
            **self.attrs,
        }
        return "\n".join(["<geoassim.Analysis>", *(f"  {k}: {v}" for k, v in lines.items())])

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
        netcdf.write(path, **parts, members=members, attrs=self.attrs, inputs=self.sources)


def open_analysis(path: PathLike) -> Analysis:
    """Open a file that `Analysis.to_netcdf` wrote. Its fields are read when they are needed."""
    found = existing(path)
    return Analysis(**netcdf.read(found), sources=(str(found),))
