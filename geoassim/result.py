"""The result of an analysis."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from geoassim.answers import asking
from geoassim.answers.answer import Answer, interval_of
from geoassim.answers.base import Errors
from geoassim.answers.members import RootErrors
from geoassim.errors import InputError, listing
from geoassim.files import PathLike, existing, written_together
from geoassim.grids.layout import State, gridded_fields
from geoassim.observations.flags import Flag
from geoassim.progress import counting_tasks
from geoassim.storage import analysis_file, exports
from geoassim.storage.spooling import spooled
from geoassim.storage.write_back import Copies, Origin

_PARTS = ("mean", "variance", "increment", "ensemble", "observations")


@dataclass(frozen=True, eq=False, repr=False)
class Analysis:
    """The best estimate, and how far to trust it.

    `analyze`, `cycle` and `open_analysis` make one.

    Attributes
    ----------
    mean : DataArray or Dataset
        The analysis, which is like the background without its members. That of a `cycle` has
        `time`, as have the variance and the increment.
    variance : DataArray or Dataset
        Its error variance, in the square of its units. That of N members divides by N - 1.
    increment : DataArray or Dataset
        The analysis less the background.
    ensemble : DataArray, Dataset or None
        The analysis members, or None for a method that has none.
    observations : Dataset
        Every observation in input order and in the state's units, with its feedback: the model
        equivalents H(x) of the `background` and of the `analysis`, the background's `spread` (its
        error standard deviation) there, and `qc`, which is 0 where the observation was used.
    attrs : dict
        The method and its settings.
    inflation : DataArray or None
        The factor that `AdaptiveInflation` has reached at each grid point by the last time.
    method : Method or None
        The method object of a single analysis, with all that `auto_analyze` fitted. A file does
        not keep it.

    Examples
    --------
    >>> import geoassim as ga
    >>> obs = ga.make_observations(value=70, lat=0, lon=0, error=2)
    >>> result = ga.analyze(ga.models.ring(3) + 60, obs, ga.KF(2.0))
    >>> result.mean.values.round(6).tolist(), result.variance.values.round(6).tolist()
    ([65.0, 60.0, 60.0], [2.0, 4.0, 4.0])
    >>> feedback = result.observations[["background", "spread", "analysis", "qc"]]
    >>> {name: round(feedback[name].item(), 6) for name in feedback}
    {'background': 60.0, 'spread': 2.0, 'analysis': 65.0, 'qc': 0}
    >>> result.gain.shape, round(result.gain.item(0), 6)
    ((3, 1), 0.5)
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
    _origin: Origin | None = None  # for `write_back`
    _errors: Errors | None = None  # if neither `ensemble` nor `_root` describes them
    method: Any = None
    # Repeats a fitted analysis without some stations, and scores it at those, for a report.
    _withhold: Callable[[], list[xr.Dataset]] | None = None

    @property
    def covariance(self) -> np.ndarray | None:
        """The analysis error covariance P (value, value) at the last time.

        `KF`, `EKF` and `UKF` keep it; for other methods it is None. Values run field by field, each
        as its `values.ravel()`.
        """
        return None if self._root is None else self._root @ self._root.T

    @property
    def gain(self) -> np.ndarray | None:
        """The Kalman gain K (value, obs) for the observations of the last time.

        `KF`, `EKF` and `UKF` keep it; for other methods it is None. The column of an observation
        that was not used is zero.
        """
        return None if self._gain is None else self._gain()

    def at(self, lat: Any, lon: Any, **covariates: Any) -> Answer:
        """The estimate and its error at any places.

        OI is solved for the places themselves, so it does not depend on the grid's spacing. An
        ensemble's members are interpolated. A saved file without members has only its mean and
        variance to interpolate, and a warning says so.

        Parameters
        ----------
        lat, lon : float, array_like or DataArray
            In degrees. Lists give the dimension `point`, and DataArrays keep their own.
        **covariates : float, array_like or DataArray
            A covariate's values there, such as `elev=[1610, 2400]`. By default its field's.

        Returns
        -------
        Answer
            Its `mean` and `variance` have every time and level. They are NaN outside the grid.

        Examples
        --------
        >>> import geoassim as ga
        >>> obs = ga.make_observations(value=10, lat=41.5, lon=1.5, error=2)
        >>> grid = ga.make_grid(lat=(40, 42), lon=(0, 2))
        >>> result = ga.analyze(grid, obs, ga.OI(ga.Exponential(2, "100 km")))
        >>> result.at(lat=[41.5, 40.2], lon=[1.5, 0.3]).mean.values.round(2).tolist()
        [5.0, 0.86]
        """
        known = str(self.attrs.get("covariates", "")).split(", ")
        if unknown := [name for name in covariates if name not in known]:
            raise InputError(f"{listing(unknown)} is no covariate of this analysis.")
        errors = self._known_errors()
        if covariates and errors is None:
            raise InputError("A saved file or a cycle keeps no slopes to use covariates with.")
        found = asking.at(self.mean, self.variance, errors, lat, lon, covariates)
        return Answer(*found, self.attrs)

    def average(self, weights: xr.DataArray) -> Answer:
        """A weighted mean over regions or times, and its error, which counts the covariances.

        Errors at different times are taken as independent, with a warning. A run of `cycle` keeps
        its errors' correlations only at its last time, and they stand for those of the others.

        Parameters
        ----------
        weights : DataArray
            On the grid, such as a mask times area or population. They are used as given, and scaled
            to sum to 1 over the points that have an analysis. A further dimension holds several
            regions. Weights along the times or the levels average over those too.

        Returns
        -------
        Answer
            Its `mean` and `variance` lie along the regions, and any other times and levels.

        Raises
        ------
        InputError
            If the analysis lacks the covariances, as a saved file without members does.

        Examples
        --------
        The error of the mean of nine points is less than that of the best of them, which is 2.

        >>> import geoassim as ga
        >>> obs = ga.make_observations(value=10, lat=41, lon=1, error=2)
        >>> grid = ga.make_grid(lat=(40, 42), lon=(0, 2))
        >>> result = ga.analyze(grid, obs, ga.OI(ga.Exponential(2, "100 km")))
        >>> round(result.average(grid + 1).variance.item(), 2)
        0.98
        """
        found = asking.average(self.mean, self.variance, self._known_errors(), weights)
        return Answer(*found, self.attrs)

    def sample(
        self, members: int = 100, seed: int | None = None, *, timescale: str | None = None
    ) -> Any:
        """Draw fields that the truth could be, to find the error of anything derived from it.

        The draws have the analysis's mean and error covariance. Those of an ensemble are Gaussian
        mixtures of its members. Without a `timescale`, each time is drawn independently.

        Parameters
        ----------
        members : int, default 100
            How many fields to draw.
        seed : int, optional
            The same seed and `members` give the same draws.
        timescale : str, optional
            How long errors last, such as "6h". Those a time Δt apart then have the correlation
            exp(-Δt / timescale).

        Returns
        -------
        DataArray or Dataset
            Like `mean`, with a new first dimension `member`.

        Examples
        --------
        The chance that some point exceeds 6:

        >>> import geoassim as ga
        >>> obs = ga.make_observations(value=10, lat=41, lon=1, error=2)
        >>> grid = ga.make_grid(lat=(40, 42), lon=(0, 2))
        >>> result = ga.analyze(grid, obs, ga.OI(ga.Exponential(2, "100 km")))
        >>> draws = result.sample(members=4000, seed=0)
        >>> round(float((draws.max(["lat", "lon"]) > 6).mean()), 1)
        0.3
        """
        return asking.sample(
            self.mean, self.variance, self._known_errors(), members, seed, timescale, self.attrs
        )

    def interval(self, probability: float = 0.9) -> tuple[Any, Any]:
        """The ends of the central interval that holds the truth with some probability.

        The errors are taken as Gaussian, after the analysis's transform if it has one.

        Parameters
        ----------
        probability : float, default 0.9
            Between 0 and 1.

        Returns
        -------
        low, high : DataArray or Dataset
            Like `mean`.

        Examples
        --------
        >>> import geoassim as ga
        >>> obs = ga.make_observations(value=10, lat=41, lon=1, error=2)
        >>> grid = ga.make_grid(lat=(40, 42), lon=(0, 2))
        >>> result = ga.analyze(grid, obs, ga.OI(ga.Exponential(2, "100 km")))
        >>> [round(end.sel(lat=41, lon=1).item(), 2) for end in result.interval(0.9)]
        [2.67, 7.33]
        """
        return interval_of(self.mean, self.variance, None, self.attrs, probability)

    def _known_errors(self) -> Errors | None:
        if self.ensemble is not None:
            return RootErrors.of_ensemble(self.ensemble, self.variance)
        if self._root is not None:
            is_run = self.method is None
            return RootErrors.of_root(self._root, self.variance, is_run)
        return self._errors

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
        lines = [line.replace("\n", "\n    ") for line in lines]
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

        Parameters
        ----------
        **options : dict
            The options of `dask.compute`, such as `scheduler`.

        Returns
        -------
        Analysis
            The same analysis, with its fields and observations in memory.

        Examples
        --------
        >>> import geoassim as ga
        >>> obs = ga.make_observations(value=10, lat=41, lon=1, error=2)
        >>> background = ga.make_grid(lat=(40, 42), lon=(0, 2)).chunk(lat=2)
        >>> lazy = ga.analyze(background, obs, ga.OI(ga.Exponential(2, "100 km")))
        >>> lazy.mean.chunks is None, lazy.compute().mean.chunks is None
        (False, True)
        """
        import dask

        with counting_tasks("Computing"):
            parts = dask.compute(*(getattr(self, name) for name in _PARTS), **options)
        return dataclasses.replace(self, **dict(zip(_PARTS, parts, strict=True)))

    def to_netcdf(self, path: PathLike, members: bool = False) -> None:
        """Write CF netCDF, whole or not at all. `open_analysis` reads it back.

        For each field NAME the file has NAME, NAME_variance and NAME_increment. It also has the
        group `observations`, and the method and its settings as attributes.

        Parameters
        ----------
        path : str or Path
            The file to write. It cannot be one of the analysis's input files.
        members : bool, default False
            Whether to write the members too, as NAME_ensemble.

        Examples
        --------
        >>> import tempfile
        >>> import xarray as xr
        >>> import geoassim as ga
        >>> obs = ga.make_observations(value=10, lat=41, lon=1, error=2, variable="ozone")
        >>> grid = ga.make_grid(lat=(40, 42), lon=(0, 2))
        >>> result = ga.analyze(grid, obs, ga.OI(ga.Exponential(2, "100 km")))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     result.to_netcdf(f"{folder}/analysis.nc")
        ...     sorted(xr.load_dataset(f"{folder}/analysis.nc"))
        ['ozone', 'ozone_increment', 'ozone_variance']
        """
        parts = self._for_writing()
        analysis_file.write(path, **parts, members=members, attrs=self.attrs, inputs=self._sources)

    def to_zarr(self, path: PathLike, members: bool = False) -> None:
        """Write a Zarr store, whole or not at all. `open_analysis` reads it back.

        It holds what `to_netcdf` writes. On a dask cluster each worker writes the chunks that it
        has analysed, so this is the way to store a large analysis. It needs the package zarr.

        Parameters
        ----------
        path : str or Path
            The folder to write, whose name ends in ".zarr". The workers should see it too. An
            earlier store of that name is replaced, once the new one is whole.
        members : bool, default False
            Whether to write the members too, as NAME_ensemble.

        Examples
        --------
        >>> import tempfile
        >>> import geoassim as ga
        >>> obs = ga.make_observations(value=10, lat=41, lon=1, error=2)
        >>> grid = ga.make_grid(lat=(40, 42), lon=(0, 2)).chunk(lat=2)
        >>> result = ga.analyze(grid, obs, ga.OI(ga.Exponential(2, "100 km")))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     result.to_zarr(f"{folder}/analysis.zarr")
        ...     round(float(ga.open_analysis(f"{folder}/analysis.zarr").mean.max()), 6)
        5.0
        """
        if "://" in str(path) or exports.export_of(Path(path)) is not exports.ZARR:
            raise InputError(f"{path} must be the path of a folder whose name ends in .zarr.")
        exports.check_target(Path(path), self._sources, members)
        parts: dict[str, Any] = self._for_writing() | {"members": members, "as_zarr": True}
        analysis_file.write(path, **parts, attrs=self.attrs, inputs=self._sources)

    def _for_writing(self) -> dict[str, Any]:
        parts = {name: getattr(self, name) for name in _PARTS}
        if self.ensemble is self._by_columns[0]:
            parts["ensemble"] = self._by_columns[1]
        return parts

    def write_back(
        self,
        folder: PathLike,
        *,
        variable: str | Sequence[str] | None = None,
        files: PathLike | Sequence[PathLike] | None = None,
    ) -> list[Path]:
        """Write copies of the background's netCDF files that hold the analysis, for the model.

        Only the values that the analysis has changed differ from the originals. Each member goes
        into a copy of its own file. All the copies are written, or none.

        Parameters
        ----------
        folder : str or Path
            Where the copies go, under the files' own names. It is made if need be. Files of one
            name keep the folders that tell them apart, as in "mem001/wrfinput_d01".
        variable : str or sequence of str, optional
            The fields to write. By default all that were analysed.
        files : str, Path or a sequence of them, optional
            The background's files, as for `open_state`. By default those that it was opened from.
            Name them if you joined the members yourself.

        Returns
        -------
        list of Path
            The copies.

        Raises
        ------
        InputError
            If the files do not hold the background, as after a change of its units; if a value lies
            beyond a file's packing or valid range; or if a copy would replace an input.

        Examples
        --------
        >>> import tempfile
        >>> import geoassim as ga
        >>> obs = ga.make_observations(value=70, lat=41, lon=1, error=2)
        >>> ozone = (ga.make_grid(lat=(40, 42), lon=(0, 2)) + 60).rename("ozone")
        >>> with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        ...     ozone.to_netcdf(f"{folder}/restart.nc")
        ...     background = ga.open_state(f"{folder}/restart.nc")
        ...     result = ga.analyze(background, obs, ga.OI(ga.Exponential(2, "100 km")))
        ...     (copy,) = result.write_back(f"{folder}/analysed")
        ...     copy.name, round(float(ga.open_state(copy)["ozone"].sel(lat=41, lon=1)), 6)
        ('restart.nc', 65.0)
        """
        with self._writing_back(folder, variable, files) as (_, written):
            return written

    @contextmanager
    def _writing_back(
        self,
        folder: PathLike,
        variable: str | Sequence[str] | None = None,
        files: PathLike | Sequence[PathLike] | None = None,
        also: Sequence[str] = (),
    ) -> Iterator[tuple["Analysis", list[Path]]]:
        """Yield the analysis, with the parts `also` computed in the same pass, and the copies.

        These get their names when the block ends.
        """
        if self._origin is None:
            raise InputError(
                "Only a result of analyze whose background came from files can be written back, "
                "and not one of cycle or open_analysis. Open the model's files for the time that "
                "you want with open_state, and analyse those."
            )
        analysed = list(gridded_fields(self.mean))
        names = [variable] if isinstance(variable, str) else list(variable or analysed)
        if absent := [name for name in names if name not in analysed]:
            raise InputError(
                f"The analysis has no field {listing(absent)}. It has {listing(analysed, 30)}."
            )
        parts = self._for_writing()
        has_members = self.ensemble is not None
        copies = Copies.of(self._origin, names, has_members, folder, files, self._sources)
        values: dict[Any, Any] = copies.values_of(self.mean, self.increment, parts["ensemble"])
        states = {part: parts[part] for part in also if parts[part] is not None}
        for part, state in states.items():
            values |= {(part, name): f.variable for name, f in gridded_fields(state).items()}
        small = self.observations if also else xr.Dataset()
        with (
            written_together(folder) as scratch,
            spooled(values, small, scratch.with_name("analysis.nc")) as (values, small),
        ):
            written = copies.write({name: values[name] for name in names}, scratch)
            for part, state in states.items():
                states[part] = _read_from(state, {n: values[part, n] for n in analysed})
            states |= {"observations": small} if also else {}
            yield dataclasses.replace(self, **states), written


def _read_from(state: State, variables: dict[str, xr.Variable]) -> State:
    """The same state in the same chunks, with its fields' values from elsewhere."""
    fields = [
        field.copy(deep=False, data=variables[name].chunk(field.variable.chunksizes).data)
        for name, field in gridded_fields(state).items()
    ]
    if isinstance(state, xr.DataArray):
        return fields[0]
    return state.assign({field.name: field.variable for field in fields})


Source = Analysis | State


def open_analysis(path: PathLike) -> Analysis:
    """Open an analysis that was saved.

    Parameters
    ----------
    path : str or Path
        What `Analysis.to_netcdf` wrote, or the command line as netCDF or Zarr.

    Returns
    -------
    Analysis
        Its fields are read when they are needed. The file does not keep `covariance`, `gain` and
        `inflation`.

    Examples
    --------
    >>> import tempfile
    >>> import geoassim as ga
    >>> obs = ga.make_observations(value=10, lat=41, lon=1, error=2)
    >>> grid = ga.make_grid(lat=(40, 42), lon=(0, 2))
    >>> result = ga.analyze(grid, obs, ga.OI(ga.Exponential(2, "100 km")))
    >>> with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
    ...     result.to_netcdf(f"{folder}/analysis.nc")
    ...     saved = ga.open_analysis(f"{folder}/analysis.nc").compute()
    >>> saved.attrs["method"], round(saved.mean.sel(lat=41, lon=1).item(), 6)
    ('OI', 5.0)
    """
    if ((found := existing(path)) / "store.json").exists():
        raise InputError(
            f"{found} is a cycle store. The call or command that made it opens it again, and "
            "can write an analysis file."
        )
    return Analysis(**analysis_file.read(found), _sources=(str(found),))
