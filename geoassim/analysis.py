"""One analysis: a background and observations in, the best estimate and its variance out."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from geoassim import screening
from geoassim.checks import Check
from geoassim.covariance.layers import models_by_field, std_columns
from geoassim.covariance.static import StaticCovariance
from geoassim.errors import InputError, listing, warn
from geoassim.filters.method import SUMMARIES, EnsembleMethod, FieldMethod, Method, Part, Update
from geoassim.grids.blocks import collect_blocks, defer, is_lazy, map_blocks, whole_columns
from geoassim.grids.layout import Array, Layers, Layout, State
from geoassim.labelling import labelled_analysis
from geoassim.observations.flags import Flag
from geoassim.observations.innovations import Innovations
from geoassim.observations.network import Network
from geoassim.observations.observer import Observer, Operator
from geoassim.observations.stencil import Sites
from geoassim.observations.tangent import linearised
from geoassim.result import Analysis


def analyze(
    background: State,
    obs: xr.Dataset,
    method: Method,
    *,
    operators: Mapping[str, Operator] | None = None,
    checks: Sequence[Check] = (),
) -> Analysis:
    """Correct a background with observations.

    Parameters
    ----------
    background
        A field, or a Dataset of fields, on a latitude and longitude grid; with a member dimension
        for an ensemble method. If it is backed by dask, so is the result, and nothing is computed.
    obs
        From `read_observations` or `make_observations`. A row that cannot be used is flagged in
        the result's `observations.qc`, and counted in a warning.
    method
        Such as `OI(covariance)` or `LETKF(taper)`.
    operators
        For a quantity, a function `(state, obs) -> DataArray` along `obs` (and the members) that
        gives what the instrument would see. Other quantities are interpolated from their field.
    checks
        Quality control, such as `[BackgroundCheck(sigmas=4)]`.

    Examples
    --------
    >>> import geoassim as ga
    >>> obs = ga.make_observations(value=70, lat=40, lon=-90, error=20)
    >>> grid = ga.make_grid(lat=(36, 45), lon=(-94, -82))
    >>> result = ga.analyze(grid + 60, obs, ga.OI(ga.Exponential(std=20, length="300 mi")))
    >>> round(result.mean.sel(lat=40, lon=-90).item(), 6)
    65.0
    """
    layout, checks = Layout(background), checked(checks)
    check_method(method, layout)
    observer = Observer(layout, obs, operators)
    if observer.unused_operators and observer.network.rows_of:
        warn(
            f"The operator for {listing(observer.unused_operators)} is not used: the observations "
            f"are of {listing(observer.network.rows_of)}."
        )
    network = observer.network
    network.check_errors()
    columns = list(map(whole_columns, layout.columns(background)))
    seen = observer.see(columns, lambda: background)
    if isinstance(method, EnsembleMethod):
        solver = _ensemble_solver(method, observer, columns)
    else:
        solver = _field_solver(method, observer, columns)
    if lazy := is_lazy([seen, solver]):
        screening.warn_of_unusable(network, network.qc)
    qc = defer(_screen, solver, network, seen, checks, lazy)
    update = defer(_solve, solver, network, seen, qc)
    slots = SUMMARIES + layout.members * isinstance(method, EnsembleMethod)
    analysed = [
        map_blocks(partial(_apply, Part(number, stack.layers, stack.grid)), array, slots, update)
        for number, (stack, array) in enumerate(zip(layout.stacks, columns, strict=True))
    ]
    return labelled_analysis(observer, analysed, seen, qc, method, checks)


def checked(checks: Sequence[Check] | Check) -> tuple[Check, ...]:
    given = tuple(checks) if isinstance(checks, list | tuple) else (checks,)
    if not all(isinstance(check, Check) for check in given):
        raise InputError(f"checks must be a list such as [BackgroundCheck()], not {checks!r}.")
    return given


def check_method(method: Method, layout: Layout) -> None:
    name = type(method).__name__
    if not isinstance(method, Method):
        raise InputError(f"method must be such as OI(covariance) or LETKF(taper), not {method!r}.")
    if isinstance(method, FieldMethod) and layout.members > 1:
        raise InputError(
            f"{name} takes one field, but the background has {layout.members} members. Use LETKF, "
            f"or pass background.mean({layout.member_dim!r})."
        )
    if isinstance(method, EnsembleMethod) and layout.members < 2:
        has = "no member dimension" if layout.member_dim is None else "only one member"
        raise InputError(
            f"{name} needs an ensemble of at least 2 members, and the background has {has}. Draw "
            "members with covariance.sample, or use OI."
        )


class _EnsembleSolver:
    def __init__(
        self, method: EnsembleMethod, layers: Layers, labels: np.ndarray, *present: np.ndarray
    ) -> None:
        screening.refuse_empty_members(layers, labels, *present)
        self.method, self.layers = method, layers

    def variance_of(self, innovations: Innovations) -> np.ndarray:
        return self.method._covariance_factor * innovations.seen.var(axis=1, ddof=1)

    def update(self, innovations: Innovations) -> Update:
        return self.method._update(innovations, self.layers)


class _FieldSolver:
    def __init__(self, method: FieldMethod, prior: StaticCovariance, sites: Sites) -> None:
        self.method, self.prior, self.sites = method, prior, sites

    def variance_of(self, innovations: Innovations) -> np.ndarray:
        return self.prior.variance_seen(self.sites, innovations.rows)

    def update(self, innovations: Innovations) -> Update:
        return self.method._update(innovations, self.prior, self.sites)


_Solver = _EnsembleSolver | _FieldSolver


def _ensemble_solver(method: EnsembleMethod, observer: Observer, columns: list[Array]) -> Any:
    layout = observer.layout
    screening.warn_of_short_cutoff(observer.network, method.taper, layout.stacks[0].grid.spacing)
    present = [collect_blocks(screening.members_present, array) for array in columns]
    labels = layout.template[layout.member_dim].values
    return defer(_EnsembleSolver, method, layout.layers, labels, *present)


def _field_solver(method: FieldMethod, observer: Observer, columns: list[Array]) -> Any:
    models = models_by_field(method.covariance, observer.layout)
    std = std_columns(models, observer.layout)
    prior = defer(StaticCovariance, models, observer.layout.layers, std)
    sites = observer.network.sites
    if observer.operators:
        sites = defer(linearised, observer, columns, std)
    return defer(_FieldSolver, method, prior, sites)


def _screen(
    solver: _Solver, network: Network, seen: np.ndarray, checks: Sequence[Check], warned: bool
) -> np.ndarray:
    return screening.screen(network, seen, checks, solver.variance_of, warned)


def _solve(solver: _Solver, network: Network, seen: np.ndarray, qc: np.ndarray) -> Update:
    return solver.update(Innovations.of(network, seen, np.flatnonzero(qc == Flag.USED)))


def _apply(part: Part, block: np.ndarray, points: np.ndarray, update: Update) -> np.ndarray:
    return update(block, points, part)
