"""The variables that CF attributes name: a projection, bounds, a formula's terms, cell areas."""

import re
from collections.abc import Hashable
from contextlib import suppress
from pathlib import Path

import xarray as xr

from geoassim.errors import InputError
from geoassim.grids.axes import REFERENCES, find_member
from geoassim.grids.conventions import with_labels, with_positions
from geoassim.grids.formats import open_dataset
from geoassim.grids.layout import gridded_fields


def named_by(key: str, text: object) -> list[str]:
    """Such as ["hyam", "PS"] for "a: hyam ps: PS". In "crs: x y" all three are variables."""
    words = re.findall(r"[^\s:]+:?", str(text))
    return [word.rstrip(":") for word in words if key == "grid_mapping" or word[-1] != ":"]


def references_of(variable: xr.Variable) -> dict[str, str]:
    """xarray keeps them among the attributes or in the encoding, as it was asked."""
    stated = {**variable.encoding, **variable.attrs}
    return {key: str(stated[key]) for key in REFERENCES if key in stated}


def with_referenced(dataset: xr.Dataset) -> xr.Dataset:
    """Add what attributes name, and a selection has left behind in the file that it came from."""
    encodings = [coord.encoding for coord in dataset.coords.values()]
    paths = next((e["sources"] for e in encodings if "sources" in e), None)
    paths = paths or [e["source"] for e in encodings if "source" in e][:1]
    if not _absent(dataset) or not paths:
        return dataset
    try:
        files = [with_positions(with_labels(open_dataset(Path(path)))) for path in paths]
    except InputError:
        return dataset
    elsewhere = str(files[0].attrs.get("external_variables", "")).split()
    dims = {dim for field in gridded_fields(dataset).values() for dim in field.dims}
    # The bounds of levels have a formula of their own.
    for _ in range(2):
        for names in _absent(dataset):
            with suppress(KeyError, ValueError):
                found = {
                    name: _cut_to(dataset, name, files) for name in names if name not in elsewhere
                }
                # As data, a surface pressure would pass for a field that was analysed.
                gridded = [n for n, v in found.items() if v.ndim > 1 and set(v.dims) <= dims]
                dataset = dataset.assign(found).set_coords(gridded)
    if external := [name for names in _absent(dataset) for name in names if name in elsewhere]:
        dataset = dataset.assign_attrs(external_variables=" ".join(dict.fromkeys(external)))
    return dataset


def _absent(dataset: xr.Dataset) -> list[list[str]]:
    """For each reference that is not whole, the variables that it lacks."""
    lacking = (
        [name for name in named_by(key, text) if name not in dataset.variables]
        for variable in dataset.variables.values()
        for key, text in references_of(variable).items()
    )
    return [names for names in lacking if names]


def _cut_to(dataset: xr.Dataset, name: str, files: list[xr.Dataset]) -> xr.Variable:
    """A file's variable at the places, levels and times of a dataset. Members are averaged."""
    own = files[0][name]
    if len(files) > 1 and own.dtype.kind == "f" and own.ndim > 1:
        members = xr.Variable.concat([file[name].variable for file in files], "file")
        own = own.copy(data=members.mean("file").data.astype(own.dtype))
    if (member := find_member(own)) is not None:
        own = own.mean([member], keep_attrs=True)
    labels: dict[Hashable, object] = {
        dim: dataset[dim].values for dim in own.indexes if dim in dataset.coords
    }
    own = own.sel(labels)
    own = own.squeeze([dim for dim, n in own.sizes.items() if n == 1 and dim not in dataset.dims])
    shared = [n for n, coord in own.coords.items() if coord.ndim and n in dataset.coords]
    if not all(own[n].variable.equals(dataset[n].variable) for n in shared) or (
        set(own.indexes) - set(dataset.dims)
    ):
        raise ValueError
    return own.variable
