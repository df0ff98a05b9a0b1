"""Any covariance that a user gives, as a root over the values of a state.

That is a covariance model, a number (the standard deviation of independent errors), a dict of
those by field, or a matrix.
"""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy.linalg import block_diag

from geoassim.covariance.models import Covariance
from geoassim.covariance.static import Places, StaticCovariance, layers_under, std_columns
from geoassim.errors import InputError, listing
from geoassim.grids.layout import UNNAMED, Layout, State
from geoassim.grids.vectors import Vectors
from geoassim.settings import Settings
from geoassim.squareroot import as_covariance, root_of


@dataclass(frozen=True, eq=False)
class Modes(Settings):
    """The covariance B = Σ p pᵀ of some perturbations p.

    No mean is removed, and the sum is not divided by their number.

    Parameters
    ----------
    perturbations : DataArray or Dataset
        States along `member`, with the fields, the grid and the units of the background.

    Examples
    --------
    With one mode, an observation corrects the whole field in that mode's shape.

    >>> import geoassim as ga
    >>> ring = ga.models.ring(4)
    >>> modes = ga.Modes((ring + [1.0, 0.5, -0.5, -1.0]).expand_dims("member"))
    >>> obs = ga.make_observations(4, lat=0, lon=0, error=1)
    >>> ga.analyze(ring, obs, ga.KF(modes)).mean.values.round(6).tolist()
    [2.0, 1.0, -1.0, -2.0]
    """

    perturbations: State


Uncertainty = Covariance | float | Mapping[str, Covariance | float] | np.ndarray | Modes
MOST_VALUES = 12_000


def is_whole(given: object) -> bool:
    """Whether a covariance is given for the state as a whole."""
    return isinstance(given, np.ndarray | list | Modes)


def check_uncertainty(given: Any, owner: str) -> None:
    for one in given.values() if isinstance(given, Mapping) else [given]:
        is_std = isinstance(one, numbers.Real) and 0 <= float(one) < np.inf
        if not (is_std or isinstance(one, Covariance) or is_whole(given)):
            hint = " Pass the fit's .covariance." * hasattr(one, "covariance")
            raise InputError(
                f'{owner} needs a covariance such as Exponential(20, "500 km"), or a matrix, '
                f"not {one!r:.60}.{hint}"
            )


def by_field(given: Uncertainty, layout: Layout) -> dict[str, Any]:
    """Each field's covariance model or number. Fields that a dict leaves out have none."""
    if not isinstance(given, Mapping):
        return dict.fromkeys(layout.gridded, given)
    if len(given) == 1 and list(layout.fields) == [UNNAMED]:
        return dict(zip(layout.fields, given.values(), strict=True))
    if unknown := [name for name in given if name not in layout.fields]:
        raise InputError(
            f"There is a covariance for {listing(unknown)}, but the state has "
            f"{listing(layout.fields)}."
        )
    if spatial := [n for n in layout.parameters if isinstance(given.get(n), Covariance)]:
        raise InputError(f"{listing(spatial)} is one number, so give it a standard deviation.")
    return dict(given)


def named_scalars(given: Uncertainty, state: xr.Dataset) -> list[str]:
    """The global parameters that have a standard deviation."""
    named = given if isinstance(given, Mapping) else {}
    return [name for name in named if name in state.data_vars and not state[name].dims]


def check_complete(given: Uncertainty, layout: Layout, owner: str) -> None:
    named = layout.fields if is_whole(given) else by_field(given, layout)
    if lacking := [field for field in layout.fields if field not in named]:
        raise InputError(
            f"{owner} has no covariance for {listing(lacking)}. Give 0 if it is exact."
        )


def matrix_over(given: Any, vectors: Vectors) -> np.ndarray:
    """A user's matrix, in the order of the vectors."""
    back = np.argsort(vectors.users_order)
    return as_covariance(given, vectors.size, "The covariance matrix")[np.ix_(back, back)]


def dense_root(given: Uncertainty, vectors: Vectors, valid: np.ndarray) -> np.ndarray:
    """A root (value, column) that is zero where the state is not `valid`."""
    if isinstance(given, Modes):
        own_layout, like = Layout(given.perturbations, vectors.layout.parameters), vectors.layout
        pairs = zip(own_layout.stacks, like.stacks, strict=False)
        if own_layout.layers.field.size != like.layers.field.size or not all(
            a.grid.shape == b.grid.shape
            and np.allclose(a.grid.position, b.grid.position, 0, 1e-6, True)
            for a, b in pairs
        ):
            raise InputError("The covariance's modes must have the state's fields and grid.")
        return np.where(valid[:, None], vectors.joined(own_layout.columns(given.perturbations)), 0)
    if is_whole(given):
        return root_of(matrix_over(given, vectors) * np.outer(valid, valid))
    layout = vectors.layout
    own = by_field(given, layout)
    field = layout.layers.field[vectors.layer]
    models = {name: model for name, model in own.items() if isinstance(model, Covariance)}
    rows = [np.flatnonzero(valid & (field == name)) for name in own if name not in models]
    blocks = [own[field[at[0]]] * np.eye(len(at)) if len(at) else np.zeros((0, 0)) for at in rows]
    if models:
        B, std = correlation_over(models, vectors, wanted := valid & np.isin(field, list(models)))
        rows.append(at := np.flatnonzero(wanted))
        blocks.append(std[at, None] * correlation_root(B, B.of_values(vectors).take(at)))
    root = np.zeros((vectors.size, sum(block.shape[1] for block in blocks)))
    if root.size:
        root[np.concatenate(rows)] = block_diag(*blocks)
    return root[:, root.any(axis=0)]


def correlation_over(
    models: dict[str, Covariance], vectors: Vectors, wanted: np.ndarray
) -> tuple[StaticCovariance, np.ndarray]:
    """Models laid over a state, and each value's std, which is 0 unless it is `wanted`."""
    layout = vectors.layout
    stacks = [np.asarray(std) for std in std_columns(models, layout)]
    std = np.where(wanted, vectors.spread(stacks), 0)
    if not (std >= 0).all():
        raise InputError("std is negative or missing at points where the background has a value.")
    return StaticCovariance(models, layers_under(models, layout), stacks), std


def correlation_root(B: StaticCovariance, places: Places) -> np.ndarray:
    return root_of(B.correlation(places, places), "On this grid the covariance")


class MatrixCovariance(StaticCovariance):
    """A matrix, for the methods that ask for the covariance between places. These must be nodes."""

    def __init__(self, given: Uncertainty, vectors: Vectors) -> None:
        root = dense_root(given, vectors, np.ones(vectors.size, bool))
        std = np.linalg.norm(root, axis=1)
        stacks = [part.reshape(len(part), -1) for part in vectors.split(std[:, None])]
        super().__init__({}, vectors.layout.layers, stacks)
        self.across[:] = 1
        self.root = root / np.where(std > 0, std, 1)[:, None]
        keys = zip(vectors.layer.tolist(), *(axis.tolist() for axis in vectors.places), strict=True)
        self.numbers = {key: number for number, key in enumerate(keys)}

    def correlation(self, a: Places, b: Places) -> np.ndarray:
        ours, theirs = (
            self.root[[self.numbers[key] for key in zip(p.layer, p.lat, p.lon, strict=True)]]
            for p in (a, b)
        )
        return ours @ theirs.T
