"""Errors that an ensemble, or the root of an exact filter's covariance, describes."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from geoassim.answers.base import Errors, Labelled
from geoassim.answers.points import Points
from geoassim.errors import warn
from geoassim.grids.axes import find_member
from geoassim.grids.layout import Field, State, gridded_fields, with_members

_MODE = "geoassim_mode"


@dataclass(frozen=True, eq=False)
class RootErrors(Errors):
    """The error covariance is S Sᵀ, with each field's S along _MODE.

    A run through time keeps only its last S, which is scaled to the `variance` of each other time.
    """

    roots: dict[str, xr.Variable]
    variance: dict[str, xr.DataArray]

    @classmethod
    def of_ensemble(cls, ensemble: State, variance: State) -> "RootErrors":
        member, roots = find_member(ensemble), {}
        for name, field in gridded_fields(ensemble).items():
            own = field.variable.to_base_variable().set_dims(
                {member: ensemble.sizes[member], **field.sizes}
            )
            apart = (own - own.mean(member, skipna=False)) / (own.sizes[member] - 1) ** 0.5
            roots[name] = xr.Variable([_MODE, *apart.dims[1:]], apart.data)
        return cls(roots, gridded_fields(variance))

    @classmethod
    def of_root(cls, root: np.ndarray, variance: State, is_run: bool) -> "RootErrors":
        """`root` (value, mode) has the fields one after the other."""
        fields, roots, start = gridded_fields(variance), {}, 0
        for name, field in variance.items() if isinstance(variance, xr.Dataset) else fields.items():
            sizes = {dim: n for dim, n in field.sizes.items() if not (is_run and dim == "time")}
            if str(name) in fields or (is_run and not sizes):
                part = root[start : (start := start + int(np.prod(list(sizes.values()))))]
                roots[str(name)] = xr.Variable([_MODE, *sizes], part.T.reshape(-1, *sizes.values()))
        return cls(roots, fields)

    def _times(self, name: str) -> list[Hashable]:
        return [dim for dim in self.variance[name].dims if dim not in self.roots[name].dims]

    def _scale(self, name: str) -> xr.Variable | float:
        """The factor on S at each time."""
        if not (times := self._times(name)):
            return 1.0
        if self.variance[name].sizes[times[0]] > 1:
            warn(
                "A run keeps the correlations of its errors only at its last time. They are taken "
                "to hold at the others, each with its own variance."
            )
        last = (self.roots[name] ** 2).sum(_MODE, skipna=False)
        return (self.variance[name].variable / last.where(last > 0)).fillna(0) ** 0.5

    def at(self, field: Field, points: Points) -> Labelled:
        mean, root = points.interpolated(field.template, field.grid), self.roots[field.name]
        variance = (points.interpolated(xr.DataArray(root), field.grid) ** 2).sum(
            _MODE, skipna=False
        )
        if self._times(field.name):
            last, each = (
                points.interpolated(one, field.grid)
                for one in (xr.DataArray((root**2).sum(_MODE)), self.variance[field.name])
            )
            variance = each * (variance / last.where(last > 0)).fillna(1)
        return mean, variance

    def of_sum(self, field: Field, weights: xr.DataArray, dims: list[Hashable]) -> xr.DataArray:
        times = [dim for dim in dims if dim in self._times(field.name)]
        factors = xr.DataArray(weights.variable * self._scale(field.name)).fillna(0)
        root = xr.DataArray(self.roots[field.name]).fillna(0)
        sums = xr.dot(factors, root, dim=[dim for dim in dims if dim not in times])
        return (sums**2).sum([_MODE, *times])

    def sample(self, mean: State, members: int, random: np.random.Generator) -> State:
        fields, first = gridded_fields(mean), next(iter(self.roots))
        times = {dim: mean.sizes[dim] for dim in self._times(first)}
        sizes = {"member": members, **times, _MODE: self.roots[first].sizes[_MODE]}
        noise = xr.DataArray(random.normal(size=tuple(sizes.values())), dims=tuple(sizes))
        drawn = with_members(mean, members)
        for name, field in fields.items():
            errors = xr.dot(noise, xr.DataArray(self.roots[name]), dim=_MODE).variable
            values = (field.variable + errors * self._scale(name)).astype(field.dtype)
            data = values.transpose("member", *field.dims).data
            if isinstance(drawn, xr.DataArray):
                return drawn.copy(data=data)
            drawn[field.name] = drawn[field.name].copy(data=data)
        return drawn
