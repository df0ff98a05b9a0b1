"""Copies of the background's netCDF files, in which the analysed values replace the old.

Each file is copied byte by byte and then changed in place, so that all else stays as it was.
"""

import shutil
import warnings
from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

from geoassim.errors import InputError, either, listing, option, warn
from geoassim.files import PathLike, check_folder, expanded, own_names
from geoassim.grids.axes import find_member, text_attribute
from geoassim.grids.blocks import is_lazy
from geoassim.grids.formats import engine_of, open_dataset
from geoassim.grids.layout import State, gridded_fields
from geoassim.grids.opening import open_state
from geoassim.storage import matching
from geoassim.storage.editing import change, opened
from geoassim.storage.matching import Fields, Index
from geoassim.storage.packing import BeyondRange, Packing

Variables = dict[str, xr.Variable]


@dataclass(frozen=True, eq=False)
class Origin:
    """The background of an analysis, and the files that it came from as they were then."""

    background: State
    versions: dict[Path, tuple[int, int] | None]

    @classmethod
    def of(cls, background: State) -> "Origin | None":
        """None if it remembers no file. Arithmetic keeps only the coordinates' encoding."""
        parts = background.data_vars.values() if isinstance(background, xr.Dataset) else ()
        encodings = [one.encoding for one in (background, *parts, *background.coords.values())]
        paths = next((e["sources"] for e in encodings if "sources" in e), None)
        paths = paths or [e["source"] for e in encodings if e.get("source")][:1]
        versions = {(path := Path(str(one)).absolute()): _version(path) for one in paths}
        return cls(background, versions) if versions else None


def _version(path: Path) -> tuple[int, int] | None:
    with suppress(OSError, ValueError):
        return path.stat().st_mtime_ns, path.stat().st_size
    return None


def check_files(files: Sequence[Path], folder: PathLike, inputs: Sequence[PathLike]) -> list[Path]:
    """Return the paths of the copies, if all that is known before the analysis allows them."""
    for path in files:
        if (engine := engine_of(path)) != "netcdf4":
            kind = {"zarr": "Zarr", "cfgrib": "GRIB"}.get(str(engine), "not netCDF")
            raise InputError(
                f"An analysis is written back into netCDF files only, and {path} is {kind}. "
                "Convert the background first, as geoassim.open_state(FILE).to_netcdf(NEW) does, "
                f"or write the analysis with {either('to_netcdf', '-o')} alone."
            )
    return check_folder(folder, own_names(files), [*files, *inputs])


@dataclass(frozen=True, eq=False)
class Copies:
    """Where the values of an analysis belong."""

    files: list[Path]
    targets: list[Path]
    fields: Fields  # the background, as the analysis labels it
    stored: Fields  # the same in all the files, which lie along `member`
    indexes: dict[str, Index]
    member: Hashable | None
    takes_members: bool  # or else the mean
    is_dataset: bool

    @classmethod
    def of(
        cls,
        origin: Origin,
        names: Sequence[str],
        has_members: bool,
        folder: PathLike,
        files: PathLike | Sequence[PathLike] | None,
        inputs: Sequence[PathLike],
    ) -> "Copies":
        """Check that the files hold the background, before any of the analysis is computed."""
        paths = expanded(list(origin.versions) if files is None else files)
        targets = check_files(paths, folder, [*origin.versions, *inputs])
        # A lazy background would be read anew, and agree with whatever the file now holds.
        for path, version in origin.versions.items() if is_lazy(origin.background) else ():
            if _version(path) != version:
                raise InputError(f"{path} has changed since the analysis. Analyse it again.")
        # The user has heard any warnings about these files already.
        with warnings.catch_warnings(action="ignore"):
            stored = _stored(paths, names)
        member = next(filter(None, map(find_member, stored.values())), None)
        background = gridded_fields(origin.background)
        fields, own = {name: background[name] for name in names}, find_member(origin.background)
        takes_members = has_members and None not in (member, own)
        renamed, slack = {}, {}
        for name, field in fields.items():
            if own in field.dims and not takes_members:
                # The mean of members that were drawn about a file is the file's, but for rounding.
                is_single = np.float32 in (field.dtype, stored[name].dtype)
                slack[name] = (1e-6 if is_single else 1e-13) * float(abs(field).max())
                field = field.mean([own], skipna=False, keep_attrs=True, dtype=float)
            renamed[name] = matching.named_as_stored(field, stored[name])
        try:
            indexes = matching.located(renamed, stored, member, slack)
        except matching.Mismatch as mismatch:
            name = mismatch.args[0]
            raise _not_held(fields[name], stored[name], paths) from None
        is_dataset = isinstance(origin.background, xr.Dataset)
        return cls(paths, targets, fields, stored, indexes, member, takes_members, is_dataset)

    def values_of(self, mean: State, increment: State, ensemble: State | None) -> Variables:
        """What to write for each field. NaN leaves a cell as it is."""
        if self.takes_members and ensemble is not None:
            members = gridded_fields(ensemble)
            return {name: self._as_stored(name, members[name]) for name in self.fields}
        # The mean of drawn members is rounded, even where nothing was added to it.
        means, increments = gridded_fields(mean), gridded_fields(increment)
        return {
            name: self._as_stored(name, means[name].where(increments[name].variable != 0))
            for name in self.fields
        }

    def _as_stored(self, name: str, analysis: xr.DataArray) -> xr.Variable:
        """An analysed field under the file's names of dimensions."""
        background = self.fields[name]
        shared = [dim for dim in analysis.indexes if dim in background.indexes]
        sizes = {dim: background.sizes.get(dim) for dim in analysis.dims}
        if sizes != dict(analysis.sizes) or not all(
            analysis.indexes[dim].equals(background.indexes[dim]) for dim in shared
        ):
            raise InputError(f"The analysis of {name} is no longer laid out as its background is.")
        return matching.named_as_stored(analysis, self.stored[name]).variable

    def write(self, values: Variables, scratch: Path) -> list[Path]:
        """Write below `scratch`, and return the targets of the files that were analysed."""
        written, first = [], 0
        is_new, is_kept = dict.fromkeys(values, False), dict.fromkeys(values, False)
        for path, own, target in zip(self.files, own_names(self.files), self.targets, strict=True):
            count = 1 if len(self.files) == self._members else self._members_in(path)
            parts = {name: self._part(name, one, first, count) for name, one in values.items()}
            first += count
            if not any(parts.values()):
                continue
            (copy := scratch / own).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(path, copy)
            with opened(copy, "r+") as file:
                for name, part in parts.items():
                    try:
                        new, kept = change(file[name], *part) if part else (False, False)
                    except BeyondRange as beyond:
                        raise self._cannot_hold(name, path, beyond.args[0]) from None
                    is_new[name], is_kept[name] = is_new[name] or new, is_kept[name] or kept
            written.append(target)
        if lost := [name for name in values if is_new[name] and not is_kept[name]]:
            warn(
                f"The files store {listing(lost)} so coarsely that every increment is rounded away."
            )
        return written

    @property
    def _members(self) -> int:
        return max(field.sizes.get(self.member, 1) for field in self.stored.values())

    def _members_in(self, path: Path) -> int:
        with warnings.catch_warnings(action="ignore"):
            return open_dataset(path).sizes.get(self.member, 1)

    def _part(
        self, name: str, values: xr.Variable, first: int, count: int
    ) -> tuple[xr.Variable, Index] | None:
        """The values that belong in the file with these members, and where in it."""
        index, dim = self.indexes[name], self.member
        if dim not in index:
            return values, index
        own = np.flatnonzero((index[dim] >= first) & (index[dim] < first + count))
        if not len(own):
            return None
        values = values.isel({dim: own}, missing_dims="ignore")
        return values, index | {dim: index[dim][own] - first}

    def _cannot_hold(self, name: str, path: Path, value: float) -> InputError:
        packings = []
        for one in self.files:
            with opened(one, "r") as file, NETCDF4_PYTHON_LOCK:
                packings.append(Packing.of(file[name]))
        own = packings[self.files.index(path)]
        # Bounds that suit every file, rounded inwards.
        low = float(Context(6, ROUND_CEILING).create_decimal(max(p.limits[0] for p in packings)))
        high = float(Context(6, ROUND_FLOOR).create_decimal(min(p.limits[1] for p in packings)))
        cures = []
        if low < high:
            keyword = f"bounds={ ({name: (low, high)} if self.is_dataset else (low, high))!r}"
            flags = f"{option('lower_bound', low)} {option('upper_bound', high)}"
            # The command line's bounds serve one field only.
            command = f"with {flags}" if len(self.fields) == 1 else f"in Python with {keyword}"
            cures.append(f"analyse {either(f'with {keyword} in the method', command)}")
        if own.is_whole and np.isinf(own.valid).all():
            cures.append(
                "unpack the background first, as "
                "xarray.open_dataset(FILE).drop_encoding().to_netcdf(NEW) does"
                if (own.scale, own.offset) != (1, 0)
                else f"store {name} as floating-point numbers in the background"
            )
        cure = ", or ".join(cures) or "widen the valid range in the background"
        units = text_attribute(self.stored[name], "units")
        return InputError(
            f"The analysis of {name} reaches {f'{value:.7g} {units}'.strip()}, and {path} can hold "
            f"only {own.limits[0]:.7g} to {own.limits[1]:.7g}. Nothing was written. To go on, "
            f"{cure}."
        )


def _stored(paths: list[Path], names: Sequence[str]) -> Fields:
    """The fields with the labels that `open_state` gives them, or else with the files' own."""
    with suppress(InputError):
        state, file = open_state(paths, variable=list(names)), open_dataset(paths[0])
        # Cells are found by their numbers along the file's own dimensions.
        if all(set(file[n].squeeze().dims) <= set(state[n].dims) for n in names if n in file):
            return {name: state[name] for name in names}
    # The positions may have come from another file, or from the user.
    files = [open_dataset(path, as_state=True) for path in paths]
    for path, file in zip(paths, files, strict=True):
        if absent := [name for name in names if name not in file.data_vars]:
            raise InputError(
                f"{path} has no field {listing(absent)}; it has {listing(file.data_vars, 30)}. "
                "Keep the file's names in the background, or choose the fields to write back with "
                "variable=."
            )
    if len(files) == 1:
        return {name: files[0][name] for name in names}
    options: dict[str, Any] = {"coords": "minimal", "compat": "override", "join": "exact"}
    dim: Any = find_member(files[0]) or "member"
    try:
        return {name: xr.concat([file[name] for file in files], dim, **options) for name in names}
    except ValueError:
        raise InputError(f"{listing(paths)} are not members of one ensemble.") from None


def _not_held(field: xr.DataArray, stored: xr.DataArray, paths: list[Path]) -> InputError:
    ours, theirs = (text_attribute(one, "units") for one in (field, stored))
    cure = "Analyse it as it is stored; selecting, reordering and masking do no harm."
    if ours and theirs and ours != theirs:
        cure = (
            f"It is in {ours}, and is stored in {theirs}. Analyse it as it is stored: "
            "observations are converted to its units."
        )
    elif find_member(stored) and not find_member(field):
        cure = (
            "If it is the members' mean, no file holds that: analyse the ensemble, or one member."
        )
    elif find_member(field):
        cure += " If the members have other files, name them all with files=."
    return InputError(
        f"The {stored.name} that was analysed is not that of {listing(paths, 3)}, so it cannot be "
        f"written back. {cure}"
    )
