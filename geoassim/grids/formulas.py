"""The pressure and height of a field's levels in each column, from whatever its model provides.

Each is a lazy variable along the field's dimensions, less its members, over which it is averaged.
"""

import re
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from geoassim.errors import InputError
from geoassim.grids.axes import DERIVED, KEPT_COEFFICIENTS, find_member, text_attribute
from geoassim.grids.levels import Levels
from geoassim.grids.sphere import GRAVITY
from geoassim.units import are_alike, conversion

# What may be known of a level, and its coordinate: a name, and the attributes that tell it.
PRESSURE, HEIGHT, ABOVE_GROUND, THICKNESS = "pressure", "height", "above ground", "thickness"
COORDINATES = {
    PRESSURE: ("air_pressure", {"standard_name": "air_pressure", "units": "Pa"}),
    HEIGHT: ("altitude", {"standard_name": "altitude", "units": "m", "positive": "up"}),
    ABOVE_GROUND: ("height_above_ground", {"standard_name": "height", "units": "m"}),
    THICKNESS: ("pressure_thickness", {"long_name": "pressure thickness", "units": "Pa"}),
}
Found = dict[str, xr.Variable]

# As data a variable must be named so. A coordinate needs only the units.
_NAMED = {
    THICKNESS: r"(met_)?(delp|dp|dpres|pdel|pressure_thickness\w*)",
    PRESSURE: r"(met_)?(air_pressure\w*|pres(sure)?|press|pfull|pl|pmid|p_hyd|prs)",
    ABOVE_GROUND: r"height_above_ground\w*|height_agl|z_?agl|zh|height above (the )?ground",
    HEIGHT: r"altitude\w*|geopotential(_height)?|gh|zg|z3|z_mc|zgrid|z_rho",
}
_OF_CELLS = r"^(d[xyzr]|e[123]|thk|h\b)|thickness|width|spacing|bounds|bnds"
_GEOPOTENTIAL = r"z|h|hgt(prs)?|geopotential_height_(isobaric|hybrid)\d*"
_SURFACE_PRESSURE = r"(met_)?(ps|sp|psfc|prsfc|aps|psc2wet|pres_sfc|surface_(air_)?pressure)"
_GROUND = r"hgt|ht|orog|hsurf|topo|ter|phis|surface_(altitude|geopotential)"
_WRF_GRAVITY = 9.81
_GEOS_LOWEST = 72
_IOAPI_SIGMA = (1, 2, 7)


class Formulas:
    """Reads the variables beside a field. `used` collects the names of those that counted."""

    def __init__(
        self,
        state: xr.DataArray | xr.Dataset,
        field: xr.DataArray,
        levels: Levels,
        grid_dims: Sequence[Hashable],
    ) -> None:
        self.state, self.field, self.levels, self.level = state, field, levels, field[levels.name]
        self.dim, self.grid_dims, self.member = levels.dim, grid_dims, find_member(state)
        self.data = dict(state.data_vars.variables) if isinstance(state, xr.Dataset) else {}
        self.variables = dict(state.coords.variables) | self.data
        self.used: set[Hashable] = set()
        # The UM numbers its levels, and has the formula on another coordinate along them.
        along = (one for one in field.coords.values() if one.dims == self.level.dims)
        self.parametric = next(filter(_has_formula, (self.level, *along)), self.level)

    def of_coordinates(self, derived: bool = False) -> Found:
        """What the user's coordinates say, or else those that were derived from a file."""
        coords = self.field.coords.variables.items()
        chosen = {n: v for n, v in coords if (v.attrs.get("comment") == DERIVED) == derived}
        return dict(self._given(chosen, False))

    def found(self) -> Found:
        """The user's coordinates count first, and those that were derived earlier last."""
        found, is_fixed = self.of_coordinates(), not self.levels.is_of_model
        if not is_fixed or self.levels.kind == "other":
            found = self._of_formula() | self._of_wrf() | found
        found = dict(self._given(self.data, True)) | found
        if THICKNESS in found and PRESSURE not in found:
            found |= self._of_geos(found[THICKNESS])
        if (HEIGHT in found) != (ABOVE_GROUND in found) and (ground := self._ground()) is not None:
            if HEIGHT in found:
                found[ABOVE_GROUND] = found[HEIGHT] - ground
            else:
                found[HEIGHT] = found[ABOVE_GROUND] + ground
        found = self.of_coordinates(derived=True) | found
        if is_fixed:
            found.pop(self.levels.kind, None)
        return {kind: self._as_the_field(variable) for kind, variable in found.items()}

    def _as_the_field(self, variable: xr.Variable) -> xr.Variable:
        sizes = {
            d: n for d, n in self.field.sizes.items() if d in (*variable.dims, *self.grid_dims)
        }
        return variable.set_dims(sizes)

    def _given(
        self, variables: Mapping[Any, xr.Variable], is_data: bool
    ) -> Iterator[tuple[str, xr.Variable]]:
        for name, variable in variables.items():
            if variable.ndim < 2 or not (kind := _kind_of(str(name), variable, is_data)):
                continue
            own = self._placed(name, "Pa" if kind in (PRESSURE, THICKNESS) else "m")
            if own is not None and self.dim in own.dims and set(own.dims) & set(self.grid_dims):
                is_depth = text_attribute(variable, "positive") == "down" or "depth" in str(name)
                yield kind, -own if is_depth and kind == HEIGHT else own

    def _placed(self, name: Hashable, units: str = "") -> xr.Variable | None:
        """A variable in some units at the field's points, if it can be brought there."""
        if (given := self.variables.get(name)) is None or given.dtype.kind not in "iuf":
            return None
        variable, own = given.to_base_variable(), text_attribute(given, "units")
        for dim in given.dims:
            size, mine = given.sizes[dim], self.field.sizes
            if dim == self.member:
                variable = variable.mean([dim])
            elif dim in mine:
                continue
            elif mine.get(centres := str(dim).removesuffix("_stag")) == size - 1:
                variable = _midway(variable, dim, centres)
            elif mine.get(edges := f"{dim}_stag") == size + 1 > 2:
                variable = _midway(_extended(variable, dim, edges == self.dim), dim, edges)
            elif size == 1:
                variable = variable.isel({dim: 0})
            else:
                return None
        self.used.add(name)
        if units == "m" and are_alike(own, "m2 s-2"):
            return variable * (conversion(own, "m2 s-2").scale / GRAVITY)
        scale = conversion("m" if own == "gpm" else own, units, str(name)).scale
        return variable if scale == 1 else variable * scale

    def _at_surface(self, pattern: str, units: str) -> xr.Variable | None:
        for name, variable in self.variables.items():
            names = (str(name).lower(), text_attribute(variable, "standard_name"))
            if self.dim not in variable.dims and any(re.fullmatch(pattern, n) for n in names):
                own = text_attribute(variable, "units")
                is_apt = not own or any(are_alike(own, u) for u in (units, "m2 s-2"))
                if is_apt and (found := self._placed(name, units)) is not None:
                    return _in_pascals(name, found, own) if units == "Pa" else found
        return None

    def _ground(self) -> xr.Variable | None:
        if (of_wrf := self._sum_of("PH", "PHB", "bottom_top_stag")) is not None:
            return of_wrf / _WRF_GRAVITY
        return self._at_surface(_GROUND, "m")

    def _surface_pressure(self) -> xr.Variable | None:
        if (found := self._at_surface(_SURFACE_PRESSURE, "Pa")) is not None:
            return found
        if (logarithm := self._placed("lnsp")) is None:
            return None
        # The IFS keeps it on the first model level, and converters leave the others empty.
        return np.exp(logarithm.max([self.dim]) if self.dim in logarithm.dims else logarithm)  # type: ignore[return-value]

    def _sum_of(self, change: str, base: str, lowest: str = "") -> xr.Variable | None:
        """One of WRF's quantities, on its `lowest` level alone if that dimension is named."""
        if not {change, base} <= set(self.variables):
            return None
        parts = [self.variables[name].isel({lowest: 0}, "ignore") for name in (change, base)]
        self.variables[key := f"{change} + {base}"] = (parts[0] + parts[1]).to_base_variable()
        self.variables[key].attrs = {}
        self.used |= {change, base}
        return self._placed(key)

    def _of_wrf(self) -> Found:
        if not str(self.dim).startswith("bottom_top"):
            return {}
        found = {PRESSURE: self._sum_of("P", "PB"), HEIGHT: self._sum_of("PH", "PHB")}
        if (geopotential := found[HEIGHT]) is not None:
            found[HEIGHT] = geopotential / _WRF_GRAVITY
        return {
            kind: one for kind, one in found.items() if one is not None and self.dim in one.dims
        }

    def _of_geos(self, thickness: xr.Variable) -> Found:
        """From the layers' thickness, if they are all of GEOS's down to the ground."""
        numbers = self.levels.values
        is_whole = numbers[-1] == _GEOS_LOWEST and (np.diff(numbers) == 1).all()
        if not is_whole or "delp" not in map(str.lower, map(str, self.variables)):
            return {}
        if (surface := self._surface_pressure()) is None:
            return {}
        beneath = thickness.sum([self.dim], skipna=False) - thickness.cumsum([self.dim])
        return {PRESSURE: surface - beneath - thickness / 2}

    def _of_formula(self) -> Found:
        name = text_attribute(self.parametric, "standard_name")
        if name in _HEIGHTS:
            formula, wanted = _HEIGHTS[name]
            terms = {term: self._term(term, units) for term, units in wanted.items()}
            if any(term is None for term in terms.values()):
                return {}
            height = formula(**terms)
            above = {ABOVE_GROUND: height - terms["orog"]} if "orog" in terms else {}
            return {HEIGHT: height, **above}
        if (coefficients := self.coefficients()) is None:
            return {}
        surface = self._term("ps", "Pa")
        if surface is None and (surface := self._surface_pressure()) is None:
            return {}
        a, b, *thickness = (c.astype(np.result_type(surface.dtype, "f4")) for c in coefficients)
        layers = {THICKNESS: abs(thickness[0] + thickness[1] * surface)} if thickness else {}
        return {PRESSURE: a + b * surface, **layers}

    def _name_of(self, term: str) -> str | None:
        stated = {**self.parametric.encoding, **self.parametric.attrs}
        terms = dict(re.findall(r"(\w+)\s*:\s*(\S+)", str(stated.get("formula_terms", ""))))
        # NCAR's older files have an attribute for each term.
        return terms.get(term, stated.get(f"{term.upper()}_var"))

    def _term(self, term: str, units: str = "") -> xr.Variable | None:
        name = self._name_of(term)
        found = self._placed(name, units)
        if found is None or term != "ps":
            return found
        return _in_pascals(name, found, text_attribute(self.variables[name], "units"))

    def coefficients(self) -> list[xr.Variable] | None:
        """a in Pa and b of p = a + b ps; and their steps across each layer, if those are known."""
        if text_attribute(self.parametric, "standard_name") in _HEIGHTS:
            return None  # their a and b make a height
        if (edges := self._edges_of_grib() or self._edges_of_ioapi()) is not None:
            middles = [(top + bottom) / 2 for top, bottom in edges]
            steps = [bottom - top for top, bottom in edges]
            return [xr.Variable([self.dim], one) for one in (*middles, *steps)]
        if text_attribute(self.parametric, "standard_name") == "atmosphere_sigma_coordinate":
            sigma, top = self._term("sigma"), self._term("ptop", "Pa")
            sigma = self.parametric.variable.to_base_variable() if sigma is None else sigma
            return [(1 - sigma) * (0 if top is None else top), sigma]
        a = next((n for n in map(self._name_of, ("ap", "a")) if n in self.variables), "hyam")
        b = name if (name := self._name_of("b")) in self.variables else "hybm"
        if not {a, b} <= set(self.variables):
            a, b = KEPT_COEFFICIENTS
        first, second = self._at_levels(a), self._at_levels(b)
        if first is None or second is None:
            return None
        scale = self._scale_of(a)
        found = [first * scale, second]
        return found + self._steps(a, b, scale, found)

    def _at_levels(self, name: Hashable) -> xr.Variable | None:
        """A coefficient. CDO keeps those of all the model's levels, along a dimension apart."""
        if name not in self.variables:
            return None
        dims, numbers = self.variables[name].dims, self.levels.values
        if dims == (self.dim,):
            return self._plain(name)
        if dims != ("nhym",) or self.dim is None or self.levels.name not in self.field.coords:
            return None
        is_counted = np.isin(numbers, np.arange(self.variables[name].size) + 1).all()
        if not is_counted or not self._is_on_full_levels():
            return None
        return xr.Variable([self.dim], self._plain(name).values[numbers.astype(int) - 1])

    def _is_on_full_levels(self) -> bool:
        """A file may have other numbered levels too, such as the soil's or the layers' edges."""
        formula = text_attribute(self.level, "formula")
        return self._name_of("b") == "hybm" or "hybm" in formula

    def _plain(self, name: Hashable) -> xr.Variable:
        variable = self.variables[name].to_base_variable().compute(scheduler="synchronous")
        return xr.Variable(variable.dims, variable.values.astype(float))

    def _scale_of(self, a: Hashable) -> float:
        """Pascals in a unit of the coefficient a, which may be a share of a reference pressure."""
        units = text_attribute(self.variables[a], "units")
        if are_alike(units, "Pa"):
            return conversion(units, "Pa").scale
        if a == self._name_of("ap") or self._plain(a).max() > 1:
            return 1.0
        name = next((n for n in (self._name_of("p0"), "P0", "p0") if n in self.variables), None)
        if name is None:
            return 1e5
        value = float(self._plain(name).values.flat[0])
        units = text_attribute(self.variables[name], "units") or ("hPa" if value < 2000 else "Pa")
        return value * conversion(units, "Pa", str(name)).scale

    def _steps(self, a: Any, b: Any, scale: float, middles: list[xr.Variable]) -> list[xr.Variable]:
        """From coefficients at the layers' edges. The field may have only some of the layers."""
        for names in (("hyai", "hybi"), (f"{a}_bnds", f"{b}_bnds")):
            if set(names) <= set(self.variables):
                edges = np.array([self._plain(name).values for name in names])
                edges = edges if edges.ndim == 3 else np.stack([edges[:, :-1], edges[:, 1:]], -1)
                edges[0] *= scale
                nominal = np.sort(edges[0] + 1e5 * edges[1])
                own = (middles[0] + 1e5 * middles[1]).values[:, None]
                holds = (nominal[:, 0] < own) & (own < nominal[:, -1])
                if holds.any(axis=1).all():
                    steps = np.diff(edges)[:, holds.argmax(axis=1), 0]
                    return [xr.Variable([self.dim], step) for step in steps]
        return []

    def _edges_of_grib(self) -> list[tuple[np.ndarray, np.ndarray]] | None:
        pv = (self.state.attrs | self.level.attrs | self.field.attrs).get("GRIB_pv")
        if pv is None or not self.levels.is_of_model or np.size(pv) % 2:
            return None
        edges = np.reshape(pv, (2, -1))
        # Models on heights keep other numbers there.
        return self._between(edges, self.level.values) if abs(edges[1]).max() <= 1 else None

    def _edges_of_ioapi(self) -> list[tuple[np.ndarray, np.ndarray]] | None:
        attrs = self.state.attrs
        if self.dim != "LAY" or attrs.get("VGTYP") not in _IOAPI_SIGMA or "VGLVLS" not in attrs:
            return None
        sigma = np.atleast_1d(attrs["VGLVLS"]).astype(float)
        numbers = self.level.values + (self.dim not in self.field.coords)
        return self._between(np.array([(1 - sigma) * attrs["VGTOP"], sigma]), numbers)

    @staticmethod
    def _between(edges: np.ndarray, numbers: np.ndarray) -> Any:
        """For a and for b, the two edges of the layers with some numbers, counted from 1."""
        if (numbers % 1).any() or numbers.min() < 1 or numbers.max() >= edges.shape[1]:
            return None
        return [(one[numbers.astype(int) - 1], one[numbers.astype(int)]) for one in edges]


def _has_formula(coord: xr.DataArray) -> bool:
    return "formula_terms" in {**coord.encoding, **coord.attrs}


def _kind_of(name: str, variable: xr.Variable, is_data: bool) -> str:
    units, standard_name = (text_attribute(variable, key) for key in ("units", "standard_name"))
    # A GrADS server drops GEOS's units.
    if are_alike(units, "Pa") or (name, units, is_data) == ("delp", "", True):
        kinds = THICKNESS, PRESSURE
    elif units == "gpm" or are_alike(units, "m") or are_alike(units, "m2 s-2"):
        kinds = ABOVE_GROUND, HEIGHT
    else:
        return ""
    if standard_name == "height":
        return ABOVE_GROUND
    long_name = text_attribute(variable, "long_name").lower()
    for kind in kinds:
        if any(
            re.fullmatch(_NAMED[kind], text) for text in (name.lower(), standard_name, long_name)
        ):
            return kind
    is_geopotential = (
        HEIGHT in kinds
        and re.fullmatch(_GEOPOTENTIAL, name.lower())
        and ("geopotential" in long_name or units == "gpm" or not are_alike(units, "m"))
        and "anomal" not in long_name
    )
    is_other = is_data or re.search(_OF_CELLS, f"{name} {standard_name} {long_name}".lower())
    return kinds[1] if is_geopotential or not is_other else ""


def _in_pascals(name: Hashable, pressure: xr.Variable, units: str) -> xr.Variable:
    """A surface pressure, which must show by its size that it is in Pa if it has no units."""
    if not units and pressure.max().compute() < 2000:
        raise InputError(f"{name} has no units, and is too small for pascals. Give it units.")
    return pressure


def _midway(variable: xr.Variable, dim: Hashable, new: Hashable) -> xr.Variable:
    mean = (variable.isel({dim: slice(1, None)}) + variable.isel({dim: slice(-1)})) / 2
    return xr.Variable([new if d == dim else d for d in mean.dims], mean.data)


def _extended(variable: xr.Variable, dim: Hashable, is_linear: bool) -> xr.Variable:
    """With one more value at either end: the last again, or the next on a straight line."""
    first, last = (
        2 * variable.isel({dim: [end]}) - variable.isel({dim: [inner if is_linear else end]})
        for end, inner in ((0, 1), (-1, -2))
    )
    return xr.Variable.concat([first, variable, last], str(dim))


def _stretched(s: Any, C: Any, eta: Any, depth: Any, depth_c: Any) -> Any:
    S = depth_c * s + (depth - depth_c) * C
    return S + eta * (1 + S / depth)


_OCEAN = {"s": "", "C": "", "eta": "m", "depth": "m", "depth_c": "m"}
# CF's appendix D: each formula for a height, and the units of its terms.
_HEIGHTS: dict[str, tuple[Callable[..., Any], dict[str, str]]] = {
    "atmosphere_hybrid_height_coordinate": (
        lambda a, b, orog: a + b * orog,
        {"a": "m", "b": "", "orog": "m"},
    ),
    "atmosphere_sleve_coordinate": (
        lambda a, b1, b2, ztop, zsurf1, zsurf2: a * ztop + b1 * zsurf1 + b2 * zsurf2,
        {"a": "", "b1": "", "b2": "", "ztop": "m", "zsurf1": "m", "zsurf2": "m"},
    ),
    "ocean_sigma_coordinate": (
        lambda sigma, eta, depth: eta + sigma * (depth + eta),
        {"sigma": "", "eta": "m", "depth": "m"},
    ),
    "ocean_s_coordinate_g1": (_stretched, _OCEAN),
    "ocean_s_coordinate_g2": (
        lambda s, C, eta, depth, depth_c: (
            eta + (eta + depth) * (depth_c * s + depth * C) / (depth_c + depth)
        ),
        _OCEAN,
    ),
}
