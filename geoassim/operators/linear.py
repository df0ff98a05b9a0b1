"""Operators that are weighted sums of interpolated values, and so as cheap as interpolation."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from geoassim.errors import InputError, listing
from geoassim.grids.axes import text_attribute
from geoassim.grids.formulas import PRESSURE, THICKNESS
from geoassim.grids.layout import Field, Layout, State
from geoassim.grids.levels import Levels
from geoassim.grids.sphere import GRAVITY
from geoassim.observations.table import moment_name
from geoassim.operators.observation_operator import ObservationOperator
from geoassim.operators.sums import Columns, Sum, Term, WeightedSum, along_beam
from geoassim.operators.vertical import refuse_other_levels, what_to_supply
from geoassim.units import (
    AIR_KG_PER_MOLE,
    Conversion,
    are_alike,
    conversion,
    is_mass_ratio,
    stated_units,
)


def _equivalents(self: Any, state: State, obs: xr.Dataset) -> xr.DataArray:
    """Apply the operator to a state.

    Parameters
    ----------
    state : DataArray or Dataset
        The fields, with or without members.
    obs : Dataset
        The observations, whose values do not matter.

    Returns
    -------
    DataArray
        The model equivalents H(x), along `obs` and any members, with their `units`.
    """
    layout = Layout(state)
    rows = obs.assign(variable="", value=0.0).drop_vars("units", errors="ignore")
    Hx, network = ObservationOperator(layout, rows, {"": self}).of_state(state.compute())
    labelled = xr.DataArray(Hx, dims=("obs", layout.member_dim or "member"))
    labelled.attrs = {"units": units} if (units := "".join(network.units[:1])) else {}
    return labelled if layout.member_dim else labelled[:, 0]


@dataclass(frozen=True)
class LineOfSight(WeightedSum):
    """The observation operator for the wind along a beam.

    H(x) = (u sin azimuth + v cos azimuth) cos elevation, in the units of u. The observations give
    `azimuth` in degrees clockwise from north, and `elevation` in degrees from the horizontal
    (by default 0). The quantity `los_wind` uses this operator unasked.

    Parameters
    ----------
    u, v : str, default "u" and "v"
        The names of the eastward and the northward wind. A state's only wind is found under other
        usual names too.

    Examples
    --------
    >>> import xarray as xr
    >>> import geoassim as ga
    >>> grid = ga.make_grid(lat=(40, 42), lon=(0, 2))
    >>> wind = xr.Dataset({"u": grid + 10, "v": grid + 4})
    >>> beams = ga.make_observations(0, 41, 1, azimuth=[90, 0, 90], elevation=[0, 0, 60])
    >>> ga.LineOfSight()(wind, beams).values.round(3).tolist()
    [10.0, 4.0, 5.0]
    """

    u: str = "u"
    v: str = "v"

    def _sum(self, layout: Layout, count: int, column: Columns) -> Sum:
        return along_beam(layout, count, column, (self.u, self.v))

    __call__ = _equivalents


@dataclass(frozen=True, eq=False)
class Column(WeightedSum):
    """The observation operator for a retrieved column, with its averaging kernel.

    H(x) = Σ weight × (kernel × x + (1 - kernel) × prior), summed over the levels.

    `weights`, `kernel` and `prior` follow the order of the state's levels, unless labelled. Each
    may also be the name of a variable (obs, layer) of the observations, and so differ from one
    observation to the next.

    Parameters
    ----------
    variable : str, optional
        The field x, if the state has several with levels.
    weights : array_like (level,) or str, optional
        One for each level. By default x is a mixing ratio, and the weights are the air in each
        layer, which gives DU (or kg m-2 for a mass ratio). Model levels have the layers of each
        column. On pressure levels the layers meet halfway between levels, and run from the lowest
        level to the top of the atmosphere.
    kernel : float, array_like (level,) or str, default 1
        The column averaging kernel, which has no units.
    prior : float, array_like (level,) or str, default 0
        The retrieval's prior profile, in the field's units.
    units : str, optional
        The units of the sum, if the weights are given. By default the observations' own.

    Examples
    --------
    This retrieval is blind to the lowest level, where it reports its prior.

    >>> import xarray as xr
    >>> import geoassim as ga
    >>> profile = xr.DataArray([10.0, 20.0, 30.0], {"level": [850, 500, 200]})
    >>> state = profile + ga.make_grid(lat=(40, 42), lon=(0, 2))
    >>> column = ga.Column(weights=[1, 1, 1], kernel=[0, 1, 1], prior=5)
    >>> column(state, ga.make_observations(0, lat=41, lon=1)).values.round(3).tolist()
    [55.0]
    """

    variable: str | None = None
    _: KW_ONLY
    weights: ArrayLike | str | None = None
    kernel: ArrayLike | str = 1.0
    prior: ArrayLike | str = 0.0
    units: str = ""

    def _sum(self, layout: Layout, count: int, column: Columns) -> Sum:
        layered = [name for name, field in layout.fields.items() if field.level_count > 1]
        if len(chosen := [name for name in layered if self.variable in (None, name)]) != 1:
            raise InputError(
                f"Column needs one field with levels; the state has {listing(layered)}."
            )
        field = layout.fields[chosen[0]]

        def profile(name: str, given: Any) -> np.ndarray:
            values = column.variable(given) if isinstance(given, str) else given
            if values is None:
                raise InputError(
                    f"The observations have no variable {given!r} for Column's {name}."
                )
            if isinstance(values, xr.DataArray):
                change = _to_units_of(field, values) if name == "prior" else Conversion()
                scales[name] = change.scale
                values = _on_levels_of(field, values, column) * change.scale + change.offset
            if isinstance(given, str) and np.ndim(values) == 1:
                values = values[:, None].repeat(field.level_count, axis=1)
            if np.ndim(values) and np.shape(values)[-1] != field.level_count:
                raise InputError(
                    f"Column's {name} has {np.shape(values)[-1]} levels, and {field.name} "
                    f"{field.level_count}."
                )
            return np.broadcast_to(np.asarray(values, dtype=float), (count, field.level_count))

        def moment(*factors: Any) -> Any:
            """What a mean of products from `superobs` has beyond the product of the means."""
            is_named = all(isinstance(factor, str) for factor in factors)
            found = column.variable(moment_name(factors)) if is_named else None
            return 0.0 if found is None else np.nan_to_num(_on_levels_of(field, found, column))

        scales = {"prior": 1.0}
        given, units = self.weights, self.units
        if given is None:
            given, units = _air_in_layers(field, column)
        weights, kernel = profile("weights", given), profile("kernel", self.kernel)
        prior = profile("prior", self.prior)
        slope = weights * kernel + moment(given, self.kernel)
        constant = (weights - slope) * prior + scales["prior"] * (
            (1 - kernel) * moment(given, self.prior)
            - weights * moment(self.kernel, self.prior)
            - moment(given, self.kernel, self.prior)
        )
        is_by_mass = self.weights is None and np.ndim(given) > 1
        return [Term(field, slope, is_by_mass)], units, constant.sum(axis=1)

    __call__ = _equivalents


def _to_units_of(field: Field, profile: xr.DataArray) -> Conversion:
    return conversion(stated_units(profile.attrs), field.stated_units, field.name, field.names)


def _on_levels_of(field: Field, profile: xr.DataArray, column: Columns) -> np.ndarray:
    """A profile's values, with the field's levels last if labels say which they are."""
    levels = field.levels
    assert levels is not None
    labels = [coord for coord in profile.coords.values() if coord.ndim == 1]
    named = [coord for coord in labels if coord.name == levels.name]
    alike = [coord for coord in labels if are_alike(text_attribute(coord, "units"), levels.units)]
    pressures = [Levels.of(c) for c in labels if are_alike(text_attribute(c, "units"), "Pa")]
    if _has_own_pressures(field) and pressures and not levels.are_labels(*_stated(pressures[0])):
        return _at_pressures(field, profile, pressures[0], column.profiles(field, PRESSURE))
    if not (named or (alike and levels.kind != "other")):
        return profile.values
    own = Levels.of((named or alike)[0])
    refuse_other_levels(field, own.units, own.values)
    index, weight, inside = own.weights(levels.values * conversion(levels.units, own.units).scale)
    values = profile.transpose(..., own.dim).values
    if inside.all():
        return (values[..., index] * weight).sum(axis=-1)
    # Labels of another name may be those of the layers, if they are as many and run the same way.
    if not named and np.array_equal(np.argsort(own.values), np.argsort(levels.values)):
        return values
    raise InputError(f"Column's profiles do not cover the levels of {field.name}.")


def _stated(levels: Levels) -> tuple[np.ndarray, str]:
    return levels.values, levels.units


def _has_own_pressures(field: Field) -> bool:
    return field.vertical is not None and PRESSURE in field.vertical.varying


def _at_pressures(
    field: Field, profile: xr.DataArray, own: Levels, pressure: np.ndarray
) -> np.ndarray:
    """A profile at each observation's pressures (obs, level). Its ends hold for one step more."""
    nodes = np.sort(own.plain(own.values)["value"])
    pressure = np.where(
        pressure > 0, pressure, nodes[0]
    )  # an observation outside the grid has none
    if len(nodes) < 2 or not (
        pressure.min() >= 2 * nodes[0] - nodes[1] and pressure.max() <= 2 * nodes[-1] - nodes[-2]
    ):
        raise InputError(f"Column's profiles do not cover the levels of {field.name}.")
    targets = pressure.clip(*nodes[[0, -1]]) * conversion("Pa", own.units).scale
    index, weight, _ = own.weights(targets.ravel())
    values = np.broadcast_to(profile.transpose(..., own.dim).values, (len(pressure), len(nodes)))
    picked = np.take_along_axis(values, index.reshape(len(pressure), -1), 1)
    return (picked.reshape(weight.shape) * weight).sum(axis=1).reshape(pressure.shape)


def _air_in_layers(field: Field, column: Columns) -> tuple[np.ndarray, str]:
    levels = field.levels
    assert levels is not None
    if not are_alike(field.units, "1"):
        raise InputError(
            f"Column needs weights, unless {field.name} is a mixing ratio, with units."
        )
    if _has_own_pressures(field):
        mass = column.profiles(field, THICKNESS) / GRAVITY
    elif levels.is_of_model or levels.kind != "pressure":
        raise InputError(
            f"Column needs weights, or the pressure of the {'model ' * levels.is_of_model}levels "
            f"of {field.name}. {what_to_supply(field, 'pressure')}."
        )
    else:
        pressure = levels.plain(levels.values)["value"]
        rising = np.sort(pressure)
        edges = np.concatenate([[0], (rising[1:] + rising[:-1]) / 2, rising[-1:]])
        mass = np.diff(edges)[np.searchsorted(rising, pressure)] / GRAVITY
    if is_mass_ratio(field.units) or "mass_" in text_attribute(field.template, "standard_name"):
        return mass * conversion(field.units, "kg kg-1").scale, "kg m-2"
    return mass / AIR_KG_PER_MOLE * conversion(field.units, "1").scale * conversion(
        "mol m-2", "DU"
    ).scale, "DU"
