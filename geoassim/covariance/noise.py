"""Model error: a root of its covariance, or random draws from it."""

import copy
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
import xarray as xr

from geoassim.covariance.dense import (
    Modes,
    Uncertainty,
    by_field,
    check_uncertainty,
    dense_root,
    is_whole,
)
from geoassim.covariance.models import Covariance
from geoassim.covariance.sampling import draw_columns
from geoassim.errors import InputError, listing
from geoassim.grids.blocks import Array, chunked_like, map_blocks
from geoassim.grids.vectors import Vectors

# Up to here a root is made once, and is then much faster than waves.
_MOST_DENSE = 3000


class Noise:
    def __init__(self, given: Uncertainty, vectors: Vectors, valid: np.ndarray) -> None:
        check_uncertainty(given, "A model's noise")
        self.given = copy.copy(given) if isinstance(given, np.ndarray | list | dict) else given
        layout = vectors.layout
        # A field without members, such as the terrain, is no part of the estimate.
        self.fixed = [
            n
            for n, f in layout.fields.items()
            if layout.members > 1 and layout.member_dim not in f.template.dims
        ]
        if isinstance(given, Mapping) and (named := [name for name in self.fixed if name in given]):
            raise InputError(
                f"{listing(named)} has no members, and so can take no noise. Give it some."
            )
        self.vectors = vectors
        self.valid = valid & ~np.isin(layout.layers.field, self.fixed)[vectors.layer]

    def stands_for(self, given: Uncertainty) -> bool:
        """Whether this is the same noise. An array may have been changed in place."""
        if isinstance(given, Modes):
            return given is self.given
        if is_whole(given):
            return is_whole(self.given) and np.array_equal(given, self.given)  # type: ignore[arg-type]
        return _settings(given) == _settings(self.given)

    @cached_property
    def root(self) -> np.ndarray:
        return dense_root(self.given, self.vectors, self.valid)

    def drawn(self, like: list[Array], members: int, key: Sequence[int]) -> list[Array]:
        """Columns of draws, whose mean is zero if there are several."""
        if is_whole(self.given) or self.vectors.size <= _MOST_DENSE:
            normal = np.random.default_rng(key).normal(size=(self.root.shape[1], members))
            draws = self.vectors.split(self.root @ normal)
        else:
            draws = self._drawn_by_blocks(like, members, key)
        return [d - d.mean(axis=1, keepdims=True) if members > 1 else d for d in draws]

    def added(self, columns: list[Array], key: Sequence[int]) -> list[Array]:
        pairs = zip(columns, self.drawn(columns, columns[0].shape[1], key), strict=True)
        return [chunked_like((old + new).astype(old.dtype), old) for old, new in pairs]

    def _drawn_by_blocks(
        self, columns: list[Array], members: int, key: Sequence[int]
    ) -> list[Array]:
        layout = self.vectors.layout
        own = {n: v for n, v in by_field(self.given, layout).items() if n not in self.fixed}
        models = {name: model for name, model in own.items() if isinstance(model, Covariance)}
        draws = draw_columns(models, layout, [c[:, :1] for c in columns], members, list(key))
        std = np.array([0 if n in models else own.get(n, 0) for n in layout.layers.field], float)
        return [
            drawn
            + map_blocks(
                _white, array, members, members, std[stack.layers], [*key, stack.layers.start]
            )
            if std[stack.layers].any()
            else drawn
            for drawn, array, stack in zip(draws, columns, layout.stacks, strict=True)
        ]


def _settings(given: object) -> object:
    if isinstance(given, Mapping):
        return {name: _settings(part) for name, part in given.items()}
    if isinstance(given, Covariance):
        return type(given), [
            id(v) if isinstance(v, xr.DataArray) else v for v in vars(given).values()
        ]
    return None if is_whole(given) else given


def _white(
    block: np.ndarray, points: np.ndarray, members: int, std: np.ndarray, key: list[int]
) -> np.ndarray:
    """Independent noise, keyed by runs of points so that chunks do not change it."""
    noise = np.empty((len(block), members, len(points)))
    runs, within = np.divmod(points, 256)
    for run in np.unique(runs):
        normal = np.random.default_rng([*key, run]).normal(size=(*noise.shape[:2], 256))
        noise[..., runs == run] = normal[..., within[runs == run]]
    return noise * std[:, None, None]
